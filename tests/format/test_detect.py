"""Each rule of identification, on an input that it alone settles."""

import io
import zlib

import pytest

import hamstream
from hamstream.format import Reader, detect, first_identity, sightings
from hamstream.storage.reading import FileSource
from hamstream.storage.spool import scratch
from tests.files.trials import wrap_small_groups
from tests.format.outcomes import DESCRIPTOR_SIZE, HEAD_SIZE, REPEATS
from tests.format.rules import read, watch
from tests.support import MIB, noise_bytes, overwrite

DATA = noise_bytes(300_000)
OWN = wrap_small_groups(DATA, chunks=100, file_id=7)
SMALL = wrap_small_groups(b"small", file_id=0x0123_4567_89AB_CDEF)
MIDDLING = wrap_small_groups(DATA[:100_000], chunks=100, file_id=8)


def from_the_future(stored):
    """The same file, with the version 99 in every prelude."""
    prelude = stored[:8] + b"\x63\0"
    return stored.replace(stored[:14], prelude + zlib.crc32(prelude).to_bytes(4))


def spoiled_head(stored):
    """A first head whose five repeats have all lost their seals."""
    descriptor = overwrite(stored[:DESCRIPTOR_SIZE], 80, bytes(4))
    return descriptor * REPEATS


CASES = {
    "confirmed_first_head": (OWN, "file 7, members: 1, whole"),
    "newer_version": (overwrite(from_the_future(OWN), 0, bytes(HEAD_SIZE)), "NewerFormatError"),
    "written_over_a_longer_file": (overwrite(OWN, 0, MIDDLING), "file 8, members: 1, whole"),
    "inside_another_kind_of_file": (b"PK\3\4" + bytes(99) + OWN, "extract that first"),
    "inside_a_file_without_heads": (spoiled_head(OWN) + SMALL, "no header can be read"),
    "likeliest_candidate": (overwrite(OWN, 0, bytes(HEAD_SIZE)), "file 7, members: 1, whole"),
    "head_further_on": (overwrite(OWN, 0, bytes(200_000)), "file 7, members: 1, with a loss"),
    "empty_input": (b"", "it is empty"),
    "traces_of_a_first_head": (spoiled_head(OWN) + DATA, "no header can be read"),
}


def test_every_rule_has_a_case():
    assert list(CASES) == [rule.__name__ for rule in detect.RULES]


@pytest.mark.parametrize("rule", CASES)
def test_the_rule_settles_its_case(rule, monkeypatch):
    if rule == "head_further_on":
        monkeypatch.setattr(sightings, "PROBE", 100_000)
    stored, expected = CASES[rule]
    deciders = watch(detect, monkeypatch)
    assert expected in read(stored)
    assert deciders[0] == rule


def test_what_no_rule_settles_is_not_ours():
    assert read(DATA) == "FormatError: not a hamstream file"


class EndlessZeros(io.RawIOBase):
    taken = 0

    def readinto(self, buffer):
        buffer[:] = bytes(len(buffer))
        self.taken += len(buffer)
        return len(buffer)


def test_a_large_foreign_file_is_refused_without_reading_it_all():
    source = EndlessZeros()
    with pytest.raises(hamstream.FormatError, match="not a hamstream file"):
        hamstream.open(source)
    assert source.taken <= 65 * MIB


def test_a_known_sidecar_is_not_mistaken_for_a_file_written_over_it(monkeypatch):
    sidecar = wrap_small_groups(DATA, chunks=100, sidecar=True)
    known = first_identity(FileSource(io.BytesIO(sidecar)))
    damaged = FileSource(io.BytesIO(overwrite(sidecar, 0, SMALL)))
    deciders = watch(detect, monkeypatch)
    reader = Reader(damaged, scratch, FileSource(io.BytesIO(DATA)), known=known)
    assert [span for segment in reader.segments() for span in segment.lost] == []
    assert deciders == []
