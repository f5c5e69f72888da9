"""`damage`: a copy of a file with seeded faults in it."""

from __future__ import annotations

from dataclasses import dataclass
from random import Random
from typing import BinaryIO, NamedTuple

from hamstream.buffers import MIB
from hamstream.errors import UsageError
from hamstream.faults import Chance, Flips
from hamstream.modes import READ_WRITE_BITS
from hamstream.storage import Output, status_of
from hamstream_service.files.convert import STANDARD, open_input, open_output
from hamstream_service.text import print_json, say
from hamstream_service.units import count_of

_SECTOR = 4096  # What a disk loses at a time.
_CHUNK = MIB  # A whole number of sectors.
_ENDLESS = 1 << 62  # More than any pipe will bring.


@dataclass(frozen=True)
class FileFaults:
    """The damage that is asked for. Sizes are in bytes."""

    ber: float = 0
    hole: int = 0
    hole_start: int | None = None  # None leaves it to the seed.
    bad_sector_share: float = 0
    truncate: int = 0
    seed: int = 0


class _Inflicted(NamedTuple):
    """How much of the damage that is left to chance came about."""

    flipped_bits: int
    bad_sectors: int


def write_damaged_copy(
    path: str, out: str, faults: FileFaults, *, force: bool, as_json: bool
) -> None:
    if as_json and out == STANDARD:
        raise UsageError("--json and the data cannot share standard output: use -o FILE")
    with open_input(path) as source:
        status = status_of(source)
        size = _size_of_copy(faults, status.st_size if status else None)
        hole = _place_hole(faults, size)
        with open_output(out, source, force=force) as output:
            inflicted = _copy(source, output, faults, size, hole)
            mode = status.st_mode & READ_WRITE_BITS if status else None
            output.commit(mode, like=status)
    if as_json:
        print_json(
            {
                "path": out,
                "flipped_bits": inflicted.flipped_bits,
                "hole": [hole.start, hole.stop] if hole else None,
                "bad_sectors": inflicted.bad_sectors,
                "truncated_bytes": faults.truncate,
            }
        )
    else:
        say(f"{out}: {_describe(faults, inflicted, hole)}")


def _size_of_copy(faults: FileFaults, source_size: int | None) -> int:
    if source_size is None:
        if faults.truncate or faults.hole:
            raise UsageError("--truncate and --hole need a file whose size is known, not a pipe")
        return _ENDLESS
    if faults.truncate + (faults.hole_start or 0) + faults.hole > source_size:
        raise UsageError(f"that damage does not fit in a file of {source_size:,} bytes")
    return source_size - faults.truncate


def _place_hole(faults: FileFaults, size: int) -> range:
    start = faults.hole_start
    if start is None:
        start = Random(faults.seed).randint(0, size - faults.hole)
    return range(start, start + faults.hole)


def _copy(
    source: BinaryIO, output: Output, faults: FileFaults, size: int, hole: range
) -> _Inflicted:
    flips = Flips(faults.ber, seed=faults.seed)
    is_sector_bad = Chance(faults.bad_sector_share, seed=faults.seed)
    garbage = Random(faults.seed)
    position = 0
    bad_sectors = 0
    # A buffered file gives whole chunks even from a pipe, so a seed always means the same damage.
    buffered = open(source.fileno(), "rb", closefd=False)  # noqa: SIM115
    while chunk := bytearray(buffered.read(min(_CHUNK, size - position))):
        if faults.bad_sector_share:
            bad_sectors += _ruin_sectors(chunk, is_sector_bad, garbage)
        _zero(chunk, hole.start - position, hole.stop - position)
        output.write([flips(bytes(chunk))])
        position += len(chunk)
    return _Inflicted(flipped_bits=flips.count, bad_sectors=bad_sectors)


def _ruin_sectors(chunk: bytearray, is_sector_bad: Chance, garbage: Random) -> int:
    """Fill some of the chunk's sectors with garbage, and say how many."""
    count = 0
    for start in range(0, len(chunk), _SECTOR):
        if is_sector_bad():
            length = min(_SECTOR, len(chunk) - start)
            chunk[start : start + length] = garbage.randbytes(length)
            count += 1
    return count


def _zero(chunk: bytearray, start: int, end: int) -> None:
    """Zero as much of this span as lies within the chunk."""
    start = max(start, 0)
    end = min(end, len(chunk))
    if start < end:
        chunk[start:end] = bytes(end - start)


def _describe(faults: FileFaults, inflicted: _Inflicted, hole: range) -> str:
    parts = []
    if faults.ber:
        parts.append(f"{count_of(inflicted.flipped_bits, 'bit')} flipped")
    if hole:
        parts.append(f"bytes {hole.start:,} to {hole.stop:,} zeroed")
    if faults.bad_sector_share:
        parts.append(f"{count_of(inflicted.bad_sectors, 'sector')} filled with garbage")
    if faults.truncate:
        parts.append(f"{count_of(faults.truncate, 'byte')} cut from the end")
    return ", ".join(parts) or "an exact copy"
