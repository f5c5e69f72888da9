"""A repair that hamstream 1.0 left unfinished is known by the note that it kept."""

import os
import struct
import time
from pathlib import Path

import hamstream
from tests.files.trees import LONG_AGO, has_content
from tests.support import MIB, noise_bytes, overwrite, sidecar

DATA = noise_bytes(MIB)
HALF_REPAIRED = overwrite(DATA, 8192, b"half repaired")
FILE_ID_IN_HEADER = slice(22, 30)


def leave_note(path):
    """It says that the damage lay in the first 20,000 bytes, and is newer than the last write."""
    file_id = sidecar(path).read_bytes()[FILE_ID_IN_HEADER]
    note = Path(f"{path}.hamtmp")
    note.write_bytes(b"repairs:" + file_id + struct.pack("<3Q", MIB, 0, 20_000))
    os.utime(note, (0, time.time() + 3))
    return note


def test_the_repair_is_finished_and_the_note_removed(photo):
    photo.write_bytes(HALF_REPAIRED)
    note = leave_note(photo)
    assert hamstream.repair(photo).status == "repaired"
    assert has_content(photo, DATA)
    assert photo.stat().st_mtime_ns == LONG_AGO
    assert not note.exists()


def test_a_change_outside_the_noted_damage_is_an_edit(photo):
    photo.write_bytes(overwrite(HALF_REPAIRED, 99_999, b"!"))
    leave_note(photo)
    assert hamstream.repair(photo).status == "modified"
