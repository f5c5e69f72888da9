"""The code that changes users' files, apart from any parity."""

import os
import stat
from pathlib import Path

import pytest

from hamstream import FileError
from hamstream.storage import apply
from hamstream.storage.access import wait_for_next_tick
from hamstream.storage.compare import change_between
from hamstream.storage.output import NewFile
from hamstream.storage.reading import Target
from tests.storage.changes import MemorySource, change_of
from tests.support import noise_bytes, overwrite, rot

OLD = noise_bytes(40_000)
MTIME_NS = 1_500_000_000_000_000_123
THEIR_MTIME = 77
PATCHED = overwrite(overwrite(OLD, 4095, b"ab"), 39_999, b"c")
SHIFT = 7
SHIFTED = OLD[SHIFT:]
LAST_SECTOR = len(OLD) % 4096  # How much of it the file has.

either_way = pytest.mark.parametrize("new", [PATCHED, SHIFTED], ids=["in place", "replaced"])


@pytest.fixture
def path(here):
    path = Path("a")
    path.write_bytes(OLD)
    path.chmod(0o640)
    return path


def change_to(new, *, name="a", after_opening=lambda: None, before_write=lambda: None):
    with Target(name) as target:
        after_opening()
        shift = SHIFT if new is SHIFTED else 0
        return apply.apply(target, change_of(OLD, new, [shift]), MTIME_NS, before_write)


@pytest.mark.parametrize(
    ("new", "written"),
    [
        (PATCHED, 2 * 4096 + LAST_SECTOR),
        (OLD[:5], 0),
        (OLD + b"x", LAST_SECTOR + 1),
        (OLD + bytes(9), 0),
        (SHIFTED, len(SHIFTED)),
    ],
    ids=["patched", "cut", "grown", "zeros added", "shifted"],
)
def test_only_the_sectors_that_differ_are_written(path, new, written):
    inode = path.stat().st_ino
    seen_before_write = []
    applied = change_to(new, before_write=lambda: seen_before_write.append(path.read_bytes()))
    assert applied == apply.Applied(written, notes=[])
    assert seen_before_write == [OLD]
    assert path.read_bytes() == new
    assert os.listdir() == ["a"]
    status = path.stat()
    assert status.st_mtime_ns == MTIME_NS
    assert stat.S_IMODE(status.st_mode) == 0o640
    was_replaced = status.st_ino != inode
    assert was_replaced == (new is SHIFTED)


@either_way
@pytest.mark.parametrize("moment", ["after_opening", "before_write"])
@pytest.mark.parametrize("offset", [4095, 20_000, 40_000])
def test_another_programs_write_stays(path, new, moment, offset):
    theirs = overwrite(OLD, offset, b"theirs")

    def write():
        path.write_bytes(theirs)
        os.utime(path, (0, THEIR_MTIME))

    with pytest.raises(FileError, match="something else is writing"):
        change_to(new, **{moment: write})
    assert path.read_bytes() == theirs
    assert path.stat().st_mtime == THEIR_MTIME


@pytest.mark.parametrize("new", [PATCHED, PATCHED[:-9]], ids=["patched", "and cut"])
@pytest.mark.parametrize(
    ("module", "step"),
    [(apply, "_sectors_to_write"), (os, "fsync"), (apply, "drop_cache")],
    ids=["reading", "flushing", "reading back"],
)
def test_a_write_between_any_two_steps_of_a_patch_stops_it(path, monkeypatch, new, module, step):
    real_step = getattr(module, step)
    seen = []

    def interfering(*arguments):
        result = real_step(*arguments)
        seen.append(path.read_bytes())
        os.utime(path, (0, THEIR_MTIME))  # Only the time shows this write.
        return result

    monkeypatch.setattr(module, step, interfering)
    with pytest.raises(FileError, match="something else is writing"):
        change_to(new)
    assert path.read_bytes() == seen[0]
    assert path.stat().st_mtime == THEIR_MTIME


@pytest.mark.parametrize("step", ["open_to_write", "drop_cache"])
def test_a_write_that_keeps_the_size_and_the_time_is_noticed(path, monkeypatch, step):
    real_step = getattr(apply, step)
    new = overwrite(OLD, 9, b"new")

    def interfering(argument):
        wait_for_next_tick(path.stat().st_ctime_ns)
        rot(path, lambda data: overwrite(data, 20_000, b"theirs"))
        return real_step(argument)

    monkeypatch.setattr(apply, step, interfering)
    with pytest.raises(FileError, match="something else is writing"):
        change_to(new)
    before_their_write = OLD if step == "open_to_write" else new
    assert path.read_bytes() == overwrite(before_their_write, 20_000, b"theirs")
    assert path.stat().st_mtime_ns != MTIME_NS


def test_an_unreadable_sector_is_written_even_if_it_should_be_zeros(path):
    path.write_bytes(bytes(20_000))
    with Target("a") as target:
        target.source.unreadable.add(8192, 12_288)
        change = change_between(target.source, MemorySource(bytes(20_000)))
        assert apply.apply(target, change, MTIME_NS, before_write=lambda: None).written == 4096


def test_a_file_is_not_replaced_by_one_with_another_owner(path, monkeypatch):
    monkeypatch.setattr(NewFile, "take_owner", lambda self, like: False)
    with pytest.raises(apply.CannotReplaceError, match="another owner"):
        change_to(SHIFTED)
    assert path.read_bytes() == OLD
    assert os.listdir() == ["a"]


@either_way
def test_a_change_made_for_other_content_writes_nothing(path, new):
    other = overwrite(OLD, 4000, b"other")
    path.write_bytes(other)
    with pytest.raises(FileError, match="this medium"):
        change_to(new)
    assert path.read_bytes() == other
    assert os.listdir() == ["a"]


def test_a_replacement_through_a_symbolic_link_keeps_the_link(path):
    os.symlink("a", "link")
    change_to(SHIFTED, name="link")
    assert os.readlink("link") == "a"
    assert path.read_bytes() == SHIFTED


def test_a_replacement_says_that_hard_links_keep_the_old_content(path):
    os.link("a", "twin")
    [note] = change_to(SHIFTED).notes
    assert "hard links" in note
    assert Path("twin").read_bytes() == OLD


def test_a_replacement_keeps_the_owner_and_the_attributes_of_the_file_behind_a_link(path):
    os.symlink("a", "link")
    owner = (12, 34) if os.getuid() == 0 else (os.getuid(), os.getgid())
    os.chown("a", *owner)
    try:
        os.setxattr("a", "user.note", b"kept")
    except OSError:
        pytest.skip("this file system has no extended attributes")
    change_to(SHIFTED, name="link")
    assert (path.stat().st_uid, path.stat().st_gid) == owner
    assert os.getxattr("a", "user.note") == b"kept"


def restore(name, content):
    """Bring back a file that should hold b"right"."""
    change = change_of(b"", b"right")
    return apply.create(name, MemorySource(content), change, mode=0o444, mtime_ns=MTIME_NS)


def test_a_missing_file_comes_back_with_its_mode_and_time(here):
    assert restore("b", b"right") == apply.Applied(written=5, notes=[])
    assert stat.S_IMODE(os.stat("b").st_mode) == 0o444
    assert os.stat("b").st_mtime_ns == MTIME_NS


def test_a_missing_file_is_not_made_with_the_wrong_content(here):
    with pytest.raises(FileError, match="read back"):
        restore("b", b"wrong")
    assert os.listdir() == []


def test_a_file_that_is_brought_back_replaces_nothing(path):
    with pytest.raises(FileExistsError):
        restore("a", b"right")
    assert os.listdir() == ["a"]
    assert path.read_bytes() == OLD


@pytest.fixture
def restored(here):
    path = Path("x/y/z/a")
    path.parent.mkdir(parents=True)
    path.write_text("restored")
    return path


def test_a_file_that_was_edited_meanwhile_is_not_removed(restored):
    with Target(str(restored)) as target:
        restored.write_text("then edited")
        with pytest.raises(FileError, match="something else"):
            apply.remove(target, folders=2)
    assert restored.read_text() == "then edited"


def test_a_removed_file_takes_only_its_own_folders_along(restored):
    with Target(str(restored)) as target:
        assert apply.remove(target, folders=2).written == 0
    assert os.listdir("x") == []
