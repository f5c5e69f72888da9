"""A repair notices another program that writes to the file, and a medium that drops its writes."""

import os

import pytest

import hamstream
from hamstream.faults import Flips
from hamstream.files.run import repair
from hamstream.storage import apply, journal, output
from tests.files.run.damage import DAMAGE
from tests.files.trees import LONG_AGO, put
from tests.support import MIB, flip, noise_bytes, rot

NEW_WORDS = b"my only copy"
PLACE_OF_WORDS = 777_000


@pytest.fixture(params=["wrapped", "protected"])
def subject(request, photo):
    if request.param == "protected":
        return photo
    path = photo.with_name("a.ham")
    put(path, hamstream.wrap(noise_bytes(MIB)), LONG_AGO)
    return path


def is_record(descriptor):
    return "repairs" in os.readlink(f"/proc/self/fd/{descriptor}")


@pytest.mark.parametrize("damage", [Flips(1e-5), DAMAGE["moved"]], ids=["in place", "moved"])
@pytest.mark.parametrize(
    ("module", "function"),
    [(repair, "plan_container"), (journal, "keep"), (os, "fsync")],
    ids=["after the scan", "as it is recorded", "as it is flushed"],
)
def test_a_write_during_the_repair_is_kept(subject, damage, module, function, monkeypatch):
    original = getattr(module, function)

    def write_and_call(*arguments, **keywords):
        is_flush_of_record = function == "fsync" and is_record(*arguments)
        if not is_flush_of_record:
            with open(subject, "r+b") as file:
                file.seek(PLACE_OF_WORDS)
                file.write(NEW_WORDS)
        return original(*arguments, **keywords)

    rot(subject, damage)
    monkeypatch.setattr(module, function, write_and_call)
    with pytest.raises(hamstream.FileError, match="something else is writing"):
        hamstream.repair(subject)
    assert subject.read_bytes()[PLACE_OF_WORDS:].startswith(NEW_WORDS)
    assert subject.stat().st_mtime_ns != LONG_AGO
    assert not list(subject.parent.glob(".*"))


def test_a_write_within_the_same_tick_of_the_clock_is_noticed(photo, monkeypatch):
    def write_both(file, chunks):
        os.pwrite(file.fileno(), NEW_WORDS, PLACE_OF_WORDS)
        output.write_all(file, chunks)

    flip(photo)
    monkeypatch.setattr(apply, "write_all", write_both)
    with pytest.raises(hamstream.FileError, match="something else is writing"):
        hamstream.repair(photo)
    assert hamstream.verify(photo).status == "modified"


def test_a_file_that_is_open_for_writing_is_not_replaced(photo):
    rot(photo, DAMAGE["moved"])
    with open(photo, "ab"), pytest.raises(hamstream.FileError, match="something else"):
        hamstream.repair(photo)
    assert hamstream.repair(photo).status == "repaired"


@pytest.mark.parametrize(
    "damage", [lambda data: b"?" + data[1:], DAMAGE["moved"]], ids=["in place", "moved"]
)
def test_a_write_that_the_medium_does_not_keep_is_an_error(photo, damage, monkeypatch):
    write_all = output.write_all

    def write_backwards(file, chunks):
        if is_record(file.fileno()):
            write_all(file, chunks)
        else:
            write_all(file, [bytes(chunk)[::-1] for chunk in chunks])

    rot(photo, damage)
    monkeypatch.setattr(apply, "write_all", write_backwards)
    monkeypatch.setattr(output, "write_all", write_backwards)
    with pytest.raises(hamstream.FileError, match="does not read back"):
        hamstream.repair(photo)
    assert hamstream.verify(photo).status == "repairable"
