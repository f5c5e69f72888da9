"""The code that writes to users' files, apart from any parity."""

import io
import os
import time
from pathlib import Path

import pytest

from hamstream import FileError
from hamstream.storage import apply, output
from hamstream.storage.compare import change_between
from hamstream.storage.output import NewFile, create
from hamstream.storage.reading import Target
from tests.storage.changes import MemorySource, change_of
from tests.support import noise_bytes, overwrite, rot

OLD, TIME = noise_bytes(40_000), 1_500_000_000_000_000_123
PATCHED = overwrite(overwrite(OLD, 4095, b"ab"), 39_999, b"c")
SHIFTED = OLD[7:]
either_way = pytest.mark.parametrize("new", [PATCHED, SHIFTED], ids=["in place", "replaced"])


@pytest.fixture
def path(here):
    Path("a").write_bytes(OLD)
    os.chmod("a", 0o640)
    return Path("a")


def make(new, before_write=lambda: None, opened=lambda: None, name="a"):
    with Target(name) as target:
        opened()
        change = change_of(OLD, new, [7 if new is SHIFTED else 0])
        return apply.apply(target, change, TIME, before_write)


@pytest.mark.parametrize(
    ("new", "written"),
    [
        (PATCHED, 8192 + 3136),
        (OLD[:5], 0),
        (OLD + b"x", 3137),
        (OLD + bytes(9), 0),
        (SHIFTED, 39_993),
    ],
    ids=["patched", "cut", "grown", "zeros added", "shifted"],
)
def test_only_the_sectors_that_differ_are_written(path, new, written):
    seen, inode = [], path.stat().st_ino
    assert make(new, lambda: seen.append(path.read_bytes())) == (written, [])
    assert (seen, path.read_bytes(), os.listdir()) == ([OLD], new, ["a"])
    status = path.stat()
    assert (status.st_mtime_ns, status.st_mode & 0o777) == (TIME, 0o640)
    assert (status.st_ino == inode) == (new is not SHIFTED)


@either_way
@pytest.mark.parametrize("moment", ["opened", "before_write"])
@pytest.mark.parametrize("at", [4095, 20_000, 40_000])
def test_another_programs_write_stays(path, new, moment, at):
    def write():
        path.write_bytes(overwrite(OLD, at, b"theirs"))
        os.utime(path, (0, 77))

    with pytest.raises(FileError, match="something else is writing"):
        make(new, **{moment: write})
    assert (path.read_bytes(), path.stat().st_mtime) == (overwrite(OLD, at, b"theirs"), 77)


@pytest.mark.parametrize("new", [PATCHED, PATCHED[:-9]], ids=["patched", "and cut"])
@pytest.mark.parametrize(
    ("module", "step"), [(apply, "_sectors_to_write"), (os, "fsync"), (apply, "drop_cache")]
)
def test_a_write_between_any_two_steps_of_a_patch_stops_it(path, monkeypatch, new, module, step):
    def interfering(*arguments, real=getattr(module, step)):  # noqa: B008
        result = real(*arguments)
        seen.append(path.read_bytes())
        os.utime(path, (0, 77))  # so only the time shows it
        return result

    seen = []
    monkeypatch.setattr(module, step, interfering)
    with pytest.raises(FileError, match="something else is writing"):
        make(new)
    assert (path.read_bytes(), path.stat().st_mtime) == (seen[0], 77)


@pytest.mark.parametrize("step", ["open_to_write", "drop_cache"])
def test_a_write_that_keeps_the_size_and_the_time_is_noticed(path, monkeypatch, step):
    def interfering(argument, real=getattr(apply, step)):  # noqa: B008
        time.sleep(0.02)  # a tick of the file system's clock
        rot(path, lambda data: overwrite(data, 20_000, b"theirs"))
        return real(argument)

    monkeypatch.setattr(apply, step, interfering)
    with pytest.raises(FileError, match="something else is writing"):
        make(new := overwrite(OLD, 9, b"new"))
    found = OLD if step == "open_to_write" else new
    assert path.read_bytes() == overwrite(found, 20_000, b"theirs")
    assert path.stat().st_mtime_ns != TIME


def test_an_unreadable_sector_is_written_even_if_it_should_be_zeros(path):
    path.write_bytes(bytes(20_000))
    with Target("a") as target:
        target.source.unreadable.add(8192, 12_288)
        change = change_between(target.source, MemorySource(bytes(20_000)))
        assert apply.apply(target, change, TIME, lambda: None).written == 4096


def test_a_file_is_not_replaced_by_one_with_another_owner(path, monkeypatch):
    monkeypatch.setattr(NewFile, "take_owner", lambda self, like: False)
    with pytest.raises(apply.CannotReplaceError, match="another owner"):
        make(SHIFTED)
    assert (path.read_bytes(), os.listdir()) == (OLD, ["a"])


@either_way
def test_a_change_made_for_other_content_writes_nothing(path, new):
    path.write_bytes(other := overwrite(OLD, 4000, b"other"))
    with pytest.raises(FileError, match="this medium"):
        make(new)
    assert (path.read_bytes(), os.listdir()) == (other, ["a"])


def test_a_replacement_keeps_the_owner_the_attributes_and_a_link_to_it(path):
    os.symlink("a", "link")
    os.link("a", "twin")
    owner = (12, 34) if os.getuid() == 0 else (os.getuid(), os.getgid())
    os.chown("a", *owner)
    try:
        os.setxattr("a", "user.note", b"kept")
    except OSError:
        pytest.skip("this file system has no extended attributes")
    [note] = make(SHIFTED, name="link").notes
    assert ("hard links" in note, Path("twin").read_bytes()) == (True, OLD)
    assert (os.readlink("link"), path.read_bytes()) == ("a", SHIFTED)
    assert (path.stat().st_uid, path.stat().st_gid) == owner
    assert os.getxattr("a", "user.note") == b"kept"


def test_a_missing_file_is_made_only_if_right_and_replaces_nothing(path):
    change = change_of(b"", b"right")
    with pytest.raises(FileError, match="read back"):
        apply.create("b", MemorySource(b"wrong"), change, 0o444, TIME)
    with pytest.raises(FileExistsError):
        apply.create("a", MemorySource(b"right"), change, 0o444, TIME)
    assert (os.listdir(), path.read_bytes()) == (["a"], OLD)
    assert apply.create("b", MemorySource(b"right"), change, 0o444, TIME) == (5, [])
    assert (os.stat("b").st_mode & 0o777, os.stat("b").st_mtime_ns) == (0o444, TIME)


def test_only_an_untouched_file_is_removed_and_only_its_own_folders(here):
    os.makedirs("x/y/z")
    (path := Path("x/y/z/a")).write_text("restored")
    with Target(str(path)) as target, pytest.raises(FileError, match="something else"):
        path.write_text("then edited")
        apply.remove(target, 2)
    with Target(str(path)) as target:
        assert apply.remove(target, 2).written == 0
    assert os.listdir("x") == []


@pytest.fixture(params=["nameless", "hidden"])
def temporary(request, monkeypatch):
    if request.param == "hidden":
        monkeypatch.delattr(os, "O_TMPFILE")


def test_a_new_file_appears_whole_or_not_at_all(here, temporary):
    os.mkdir("d")
    for commits in (False, True):
        with NewFile("d/a", replace=False) as new:
            new.write([b"ab", b"c"])
            new.write_zeros(2)
            new.write_at(1, b"X")
            assert (os.fstat(new.file.fileno()).st_mode & 0o777, os.listdir()) == (0o600, ["d"])
            assert not os.path.exists("d/a")
            if commits:
                new.commit()
                assert os.listdir("d") == ["a"]
        assert os.listdir("d") == ["a"] * commits
    Path("usual").touch()
    assert Path("d/a").read_bytes() == b"aXc\0\0"
    assert os.stat("d/a").st_mode == os.stat("usual").st_mode


@pytest.mark.parametrize("hard_links", [True, False])
def test_a_name_that_was_taken_meanwhile_is_not_overwritten(here, monkeypatch, hard_links):
    def refuse(*arguments):
        raise PermissionError

    if not hard_links:
        monkeypatch.delattr(os, "O_TMPFILE")
        monkeypatch.setattr(os, "link", refuse)
    with create("a", replace=False) as new, pytest.raises(FileExistsError):
        Path("a").write_text("theirs")
        new.commit()
    assert (os.listdir(), Path("a").read_text()) == (["a"], "theirs")


def test_a_group_that_cannot_be_kept_gets_no_more_than_everyone(here, monkeypatch):
    monkeypatch.delattr(os, "fchown")
    like = os.stat_result((0, 0, 0, 0, os.getuid(), os.getgid() + 1, 0, 0, 0, 0))
    with NewFile("a", replace=False) as new:
        new.commit(0o674, like=like)
    assert os.stat("a").st_mode & 0o777 == 0o644


def test_what_an_output_refuses_and_follows(path):
    os.symlink("a", "link")
    os.symlink("nowhere", "dangling")
    with path.open("rb") as source, pytest.raises(FileError, match="input too"):
        create("link", True, source)
    for name, replace, error in (
        (".", True, IsADirectoryError),
        ("dangling", False, FileExistsError),
    ):
        with pytest.raises(error):
            create(name, replace)
    for name, replace in (os.devnull, False), ("link", True):
        with create(name, replace) as new:
            new.write([b"new"])
            new.commit()
    assert (os.readlink("link"), path.read_bytes()) == ("a", b"new")


def test_a_hidden_name_that_is_taken_is_left_alone(here, monkeypatch):
    monkeypatch.delattr(os, "O_TMPFILE")
    monkeypatch.setattr(os, "urandom", bytes)
    (taken := Path(".0000000000000000.hamtmp")).write_text("theirs")
    with pytest.raises(FileExistsError):
        NewFile("a", replace=True)
    assert taken.read_text() == "theirs"


@pytest.mark.parametrize("has_pwrite", [True, False])
def test_short_writes_at_an_offset_are_finished(here, monkeypatch, has_pwrite):
    pwrite = os.pwrite
    monkeypatch.setattr(os, "pwrite", lambda file, data, at: pwrite(file, data[:3], at))
    if not has_pwrite:
        monkeypatch.delattr(os, "pwrite")
    with NewFile("a", replace=False) as new:
        new.write_at(4, b"0123456")
        assert new.read_back().peek(0, 99) == bytes(4) + b"0123456"


def test_short_writes_are_finished():
    class Grudging(io.BytesIO):
        def write(self, data):
            return super().write(data[:3])

    output.write_all(file := Grudging(), [b"0123456", b"789a"])
    assert file.getvalue() == b"0123456789a"


@pytest.mark.parametrize("read", [output.usual_mode, output._mode_of_a_trial_file])
def test_the_umask_is_read_without_being_changed(read, monkeypatch):
    set_umask = os.umask
    before = set_umask(0o027)
    monkeypatch.delattr(os, "umask")
    try:
        assert read() == 0o640
    finally:
        set_umask(before)
