"""A manifest that breaks the rules is neither followed nor saved."""

import os

import pytest

import hamstream
from hamstream.files.sets import codec
from hamstream.files.sets.manifest import Manifest
from hamstream.files.sets.revision import revise
from hamstream.files.sets.store import SetStore
from tests.support import overwrite, run

VERSION_OFFSET = 7


def rename_last_entry(name):
    """Change the manifest, and not the tree. Returns the entry's old name."""
    store = SetStore("t/.hamstream")
    old = store.load()
    *others, last = old.files
    staying = [*others, last._replace(name=name)]
    revision = revise(old, staying, added=[], extent_size=old.extents.size)
    groups = list(map(revision.what_stays_of, old.groups))
    store.save(old._replace(files=revision.files, extents=revision.extents, groups=groups))
    return last.name


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("../out", "refused"),
        ("/tmp/out", "refused"),
        ("a//b", "refused"),
        (".git/hooks/x", "refused"),
        (".hamstream/x", "refused"),
        ("link/out", "no longer a folder"),
    ],
)
def test_a_manifest_cannot_lead_outside_the_tree(tree, name, words):
    old_name = rename_last_entry(name)
    os.unlink(f"t/{old_name}")
    os.symlink("..", "t/link")
    assert words in run("repair", "t", code=4).said
    assert os.listdir() == ["t"]


def test_a_manifest_that_would_be_refused_is_never_saved(tree):
    store = SetStore("t/.hamstream")
    old = store.load()
    duplicate = old.files[-1]._replace(name=old.files[0].name)
    with pytest.raises(hamstream.FormatError, match="nothing was changed"):
        store.save(old._replace(files=[*old.files[:-1], duplicate]))
    assert hamstream.verify("t").status == "clean"


def test_a_manifest_of_an_unknown_version_is_called_newer():
    raw = codec.encode(Manifest(version=1))
    with pytest.raises(hamstream.NewerFormatError):
        codec.decode(overwrite(raw, VERSION_OFFSET, b"\3"))
