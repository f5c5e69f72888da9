"""New files, which appear whole or not at all, and harm no other."""

import io
import os
import stat
from pathlib import Path

import pytest

from hamstream import FileError
from hamstream.storage import output
from hamstream.storage.output import NewFile, create


@pytest.fixture(params=["nameless", "hidden"])
def either_kind_of_temporary_file(request, monkeypatch):
    if request.param == "hidden":
        monkeypatch.delattr(os, "O_TMPFILE")


@pytest.fixture
def unfinished(here, either_kind_of_temporary_file):
    """The new file d/a, written in each of the three ways but not committed."""
    os.mkdir("d")
    with NewFile("d/a", replace=False) as new:
        new.write([b"ab", b"c"])
        new.write_zeros(2)
        new.write_at(1, b"X")
        yield new


def test_an_unfinished_file_is_private_and_does_not_have_its_name(unfinished):
    assert stat.S_IMODE(os.fstat(unfinished.file.fileno()).st_mode) == 0o600
    assert os.listdir() == ["d"]
    assert not os.path.exists("d/a")


def test_a_file_that_is_never_committed_leaves_nothing(unfinished):
    unfinished.close()
    assert os.listdir("d") == []


def test_a_committed_file_appears_whole_with_the_usual_mode(unfinished):
    unfinished.commit()
    assert os.listdir("d") == ["a"]
    unfinished.close()
    assert os.listdir("d") == ["a"]
    assert Path("d/a").read_bytes() == b"aXc\0\0"
    Path("usual").touch()
    assert os.stat("d/a").st_mode == os.stat("usual").st_mode


@pytest.mark.parametrize("has_hard_links", [True, False], ids=["hard links", "no hard links"])
def test_a_name_that_was_taken_meanwhile_is_not_overwritten(here, monkeypatch, has_hard_links):
    def refuse(*arguments):
        raise PermissionError

    if not has_hard_links:
        monkeypatch.delattr(os, "O_TMPFILE")
        monkeypatch.setattr(os, "link", refuse)
    with create("a", replace=False) as new:
        Path("a").write_text("theirs")
        with pytest.raises(FileExistsError):
            new.commit()
    assert os.listdir() == ["a"]
    assert Path("a").read_text() == "theirs"


def test_a_hidden_name_that_is_taken_is_left_alone(here, monkeypatch):
    monkeypatch.delattr(os, "O_TMPFILE")
    monkeypatch.setattr(os, "urandom", bytes)
    taken = Path(".0000000000000000.hamtmp")
    taken.write_text("theirs")
    with pytest.raises(FileExistsError):
        NewFile("a", replace=True)
    assert taken.read_text() == "theirs"


def test_a_group_that_cannot_be_kept_gets_no_more_than_everyone(here, monkeypatch):
    monkeypatch.delattr(os, "fchown")
    in_another_group = os.stat_result((0, 0, 0, 0, os.getuid(), os.getgid() + 1, 0, 0, 0, 0))
    with NewFile("a", replace=False) as new:
        new.commit(0o674, like=in_another_group)
    assert stat.S_IMODE(os.stat("a").st_mode) == 0o644


@pytest.fixture
def linked(here):
    """A file, which the symbolic link "link" leads to."""
    path = Path("a")
    path.write_bytes(b"old")
    os.symlink("a", "link")
    return path


def test_the_input_is_refused_as_the_output_under_any_name(linked):
    with linked.open("rb") as source, pytest.raises(FileError, match="input too"):
        create("link", replace=True, source=source)


def test_a_folder_is_refused_as_the_output(here):
    with pytest.raises(IsADirectoryError):
        create(".", replace=True)


def test_a_dangling_link_counts_as_a_file_that_exists(here):
    os.symlink("nowhere", "dangling")
    with pytest.raises(FileExistsError):
        create("dangling", replace=False)


def test_a_character_device_is_written_to_without_force():
    with create(os.devnull, replace=False) as new:
        new.write([b"new"])
        new.commit()


def test_an_output_replaces_the_file_behind_a_link_and_keeps_the_link(linked):
    with create("link", replace=True) as new:
        new.write([b"new"])
        new.commit()
    assert os.readlink("link") == "a"
    assert linked.read_bytes() == b"new"


@pytest.mark.parametrize("has_pwrite", [True, False], ids=["pwrite", "no pwrite"])
def test_short_writes_at_an_offset_are_finished(here, monkeypatch, has_pwrite):
    pwrite = os.pwrite
    monkeypatch.setattr(os, "pwrite", lambda file, data, offset: pwrite(file, data[:3], offset))
    if not has_pwrite:
        monkeypatch.delattr(os, "pwrite")
    with NewFile("a", replace=False) as new:
        new.write_at(4, b"0123456")
        assert new.read_back().peek(0, 99) == bytes(4) + b"0123456"


def test_short_writes_are_finished():
    class ThreeAtATime(io.BytesIO):
        def write(self, data):
            return super().write(data[:3])

    file = ThreeAtATime()
    output.write_all(file, [b"0123456", b"789a"])
    assert file.getvalue() == b"0123456789a"


@pytest.mark.parametrize("read_mode", [output.usual_mode, output._mode_of_a_trial_file])
def test_the_umask_is_read_without_being_changed(read_mode, monkeypatch):
    set_umask = os.umask
    before = set_umask(0o027)
    monkeypatch.delattr(os, "umask")
    try:
        assert read_mode() == 0o640
    finally:
        set_umask(before)
