"""A repair that is cut short, or that has company, leaves the file no worse."""

import itertools
import os
import shutil
import struct
import time
from pathlib import Path

import pytest

import hamstream
from hamstream.faults import Flips
from hamstream.files.run import repair
from hamstream.storage import apply, journal, output
from tests.files.crash import killed_at
from tests.files.trees import LONG_AGO
from tests.support import MIB, flip, noise_bytes, overwrite, rot, sidecar

pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")

DATA = noise_bytes(MIB)
DAMAGE = {
    "in place": lambda d: overwrite(overwrite(d, 0, bytes(9000)), len(d) // 2, b"rot")[:-3000],
    "moved": lambda d: d[:5000] + d[5100:],
    "longer": lambda d: overwrite(d, 70_000, b"rot") + bytes(700),
}


@pytest.fixture(params=["wrapped", "protected"])
def subject(request, photo):
    if request.param == "protected":
        return photo
    path = photo.with_name("a.ham")
    path.write_bytes(hamstream.wrap(DATA))
    os.utime(path, ns=(LONG_AGO, LONG_AGO))
    return path


def contents(subject):
    return [path.read_bytes() for path in (subject, sidecar(subject)) if path.exists()]


def hurt(subject, damage, right):
    """Start again from sound files, and damage them."""
    for path, data in zip((subject, sidecar(subject)), right, strict=False):
        path.write_bytes(damage(data) if path == subject else overwrite(data, 100, b"rot"))
        os.utime(path, ns=(LONG_AGO, LONG_AGO))
    return contents(subject)


def no_worse(now, before, right):
    if now in (before, right):
        return True
    # Within a torn write, every byte is either as it was or right.
    for at in range(0, len(now), 4096):
        sector, *pair = (each[at : at + 4096] for each in (now, before, right))
        triples = () if sector in pair else itertools.zip_longest(sector, *pair)
        if not all(byte in either for byte, *either in triples if byte is not None):
            return False
    return True


@pytest.mark.parametrize("then", ["repair", "undo"])
@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_repair_killed_at_each_write(subject, damage, then, state):
    right = contents(subject)
    for step in range(100):
        shutil.rmtree(state, ignore_errors=True)
        before = hurt(subject, damage, right)
        killed = killed_at(step, lambda: hamstream.repair(subject, force=True))
        assert no_worse(subject.read_bytes(), before[0], right[0])
        if then == "repair":
            force = len(before[0]) > len(right[0])
            assert hamstream.repair(subject, force=force).status in ("repaired", "clean")
            assert (contents(subject) == right) is True
            assert subject.stat().st_mtime_ns == LONG_AGO
        if contents(subject) != before:
            for _ in range(2):  # the second run may have mended the sidecar alone
                if subject.read_bytes() != before[0]:
                    hamstream.repair(subject, undo=True)
        assert (subject.read_bytes() == before[0]) is True
        if not killed:
            break
    assert 8 <= step < 99


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_undo_killed_at_each_write(subject, damage):
    right = contents(subject)
    for step in range(100):
        before = hurt(subject, damage, right)
        hamstream.repair(subject, force=True)
        killed = killed_at(step, lambda: hamstream.repair(subject, undo=True))
        if contents(subject) != before or subject.stat().st_mtime_ns != LONG_AGO:
            hamstream.repair(subject, undo=True)
        assert (contents(subject) == before) is True
        if not killed:
            break
    assert 4 <= step < 99


@pytest.mark.parametrize("damage", [DAMAGE["in place"], DAMAGE["moved"]])
def test_the_record_is_on_the_disk_before_the_first_write_and_the_file_before_the_end(
    photo, damage, state, monkeypatch
):
    """What a power cut needs, and killing a process cannot show."""
    events = []

    def spy(module, name, describe):
        original = getattr(module, name)

        def call(*arguments, **more):
            events.append(describe(*arguments))
            return original(*arguments, **more)

        monkeypatch.setattr(module, name, call)

    def kind(descriptor):
        path = Path(os.readlink(f"/proc/self/fd/{descriptor}"))
        what = "record" if state.parent in (path, *path.parents) else "file"
        return f"{what}'s folder" if path.is_dir() else what

    rot(photo, damage)
    spy(os, "fsync", lambda descriptor: f"flush {kind(descriptor)}")
    spy(os, "replace", lambda old, new: "done" if new.endswith(".done") else "write file")
    spy(apply, "write_all", lambda file, _: "write file")
    spy(output, "write_all", lambda file, _: f"fill {kind(file.fileno())}")
    hamstream.repair(photo)
    first, last = events.index("write file"), len(events) - events[::-1].index("write file")
    after_record = events[events.index("fill record") : first]
    assert after_record.index("flush record") < after_record.index("flush record's folder")
    if "fill file" in events:
        assert "flush file" in events[events.index("fill file") : first]
        assert "flush file's folder" in events[last : events.index("done")]
    else:
        assert "flush file" in events[last : events.index("done")]


def cut_short(path):
    """Kill a repair just after it has begun to write."""
    before = path.read_bytes()
    for step in itertools.count():
        shutil.rmtree(journal.state_folder(), ignore_errors=True)
        assert killed_at(step, lambda: hamstream.repair(path))
        if path.read_bytes() != before:
            return


def test_an_unfinished_repair_is_no_edit_but_an_edit_after_it_is(photo):
    rot(photo, lambda data: overwrite(data, 0, b"garbage" * 2000))
    cut_short(photo)
    assert sorted(os.listdir(photo.parent)) == ["photo", "photo.hampar"]
    assert hamstream.verify(photo).status == "repairable"
    assert hamstream.protect(photo, update=True).status == "repairable"
    photo.write_bytes(overwrite(photo.read_bytes(), 500_000, b"edit"))
    assert hamstream.repair(photo).status == "modified"


@pytest.mark.parametrize("words", [b"new words", b"some longer text"])
def test_an_edit_within_the_damage_of_an_unfinished_repair(tmp_path, words):
    path = tmp_path / "note"
    path.write_bytes(b"some text")
    hamstream.protect(path)
    rot(path, lambda _: b"sOme tEXt")
    cut_short(path)
    assert hamstream.verify(path).status != "modified"
    path.write_bytes(words)
    assert hamstream.repair(path).status == "modified"


@pytest.mark.parametrize("edited", [False, True])
def test_the_note_of_the_last_release_is_honoured(photo, edited):
    photo.write_bytes(overwrite(overwrite(DATA, 8192, b"half mended"), 99_999, b"!" * edited))
    file_id = sidecar(photo).read_bytes()[22:30]
    note = Path(f"{photo}.hamtmp")
    note.write_bytes(b"repairs:" + file_id + struct.pack("<3Q", MIB, 0, 20_000))
    os.utime(note, (0, time.time() + 3))
    assert hamstream.repair(photo).status == ("modified" if edited else "repaired")
    if not edited:
        assert (photo.read_bytes(), photo.stat().st_mtime_ns) == (DATA, LONG_AGO)
        assert not note.exists()


@pytest.mark.parametrize("damage", [Flips(1e-5), DAMAGE["moved"]], ids=["in place", "moved"])
@pytest.mark.parametrize(
    ("module", "moment"),
    [(repair, "plan_container"), (journal, "keep"), (os, "fsync")],
    ids=["after the scan", "as it is recorded", "as it is flushed"],
)
def test_a_write_during_the_repair_is_kept(subject, damage, module, moment, monkeypatch):
    original = getattr(module, moment)

    def intrude(*arguments, **more):
        if moment != "fsync" or "repairs" not in os.readlink(f"/proc/self/fd/{arguments[0]}"):
            with open(subject, "r+b") as file:
                file.seek(777_000)
                file.write(b"my only copy")
        return original(*arguments, **more)

    rot(subject, damage)
    monkeypatch.setattr(module, moment, intrude)
    with pytest.raises(hamstream.FileError, match="something else is writing"):
        hamstream.repair(subject)
    assert subject.read_bytes()[777_000:].startswith(b"my only copy")
    assert subject.stat().st_mtime_ns != LONG_AGO
    assert not list(subject.parent.glob(".*"))


def test_a_write_within_the_same_tick_of_the_clock_is_noticed(photo, monkeypatch):
    def write_both(file, chunks):
        os.pwrite(file.fileno(), b"my only copy", 777_000)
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
def test_a_medium_that_does_not_keep_a_write(photo, damage, monkeypatch):
    def spoil(file, chunks, write_all=output.write_all):
        is_record = "repairs" in os.readlink(f"/proc/self/fd/{file.fileno()}")
        write_all(file, chunks if is_record else [bytes(each)[::-1] for each in chunks])

    rot(photo, damage)
    monkeypatch.setattr(apply, "write_all", spoil)
    monkeypatch.setattr(output, "write_all", spoil)
    with pytest.raises(hamstream.FileError, match="does not read back"):
        hamstream.repair(photo)
    assert hamstream.verify(photo).status == "repairable"
