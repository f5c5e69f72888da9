"""An edit is reverted or accepted only on request."""

import pytest

import hamstream
from hamstream.faults import Flips
from tests.files.trees import has_content
from tests.support import MIB, noise_bytes, overwrite, rot

DATA = noise_bytes(MIB)
EDITS = {
    "overwritten": lambda data: overwrite(data, 9, b"edit"),
    "appended": lambda data: data + b"more",
    "shortened": lambda data: data[:-9],
    "prepended": lambda data: b"new" + data,
}
NEW_CONTENT = {
    "flips and an appendix": lambda data: Flips(1e-6)(data) + b"appended",
    "a longer tag at the end": lambda data: data[:-99] + b"a new tag" * 20,
    "replaced": lambda data: data[::-1][:-1],
}

each_edit = pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)


@each_edit
def test_every_verb_keeps_an_edit_and_names_both_choices(photo, edit):
    photo.write_bytes(edit(DATA))
    for verb in (hamstream.verify, hamstream.repair, hamstream.protect):
        report = verb(photo)
        assert report.status == "modified"
        assert "protect --update" in report.message
        assert "repair --force" in report.message
    assert has_content(photo, edit(DATA))


@each_edit
def test_a_forced_repair_reverts_an_edit(photo, edit):
    photo.write_bytes(edit(DATA))
    assert hamstream.repair(photo, force=True).status == "repaired"
    assert has_content(photo, DATA)


@each_edit
def test_an_update_accepts_an_edit(photo, edit):
    photo.write_bytes(edit(DATA))
    assert hamstream.protect(photo, update=True).status == "protected"
    assert hamstream.verify(photo).status == "clean"


@pytest.mark.parametrize("edit", NEW_CONTENT.values(), ids=NEW_CONTENT)
def test_new_content_is_an_edit_even_with_the_old_time(photo, edit):
    rot(photo, edit)
    assert hamstream.repair(photo).status == "modified"
    assert has_content(photo, edit(DATA))
