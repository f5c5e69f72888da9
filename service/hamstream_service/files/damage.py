"""`damage`: a copy of a file with seeded faults in it."""

from __future__ import annotations

from dataclasses import dataclass
from random import Random
from typing import BinaryIO

from hamstream.errors import UsageError
from hamstream.faults import Chance, Flips
from hamstream.storage import Output, status_of
from hamstream_service.files.convert import open_input, open_output
from hamstream_service.text import print_json, say
from hamstream_service.units import count_of

_SECTOR, _CHUNK = 4096, 1 << 20


@dataclass(frozen=True)
class Damage:
    ber: float = 0
    hole: int = 0
    at: int | None = None
    sectors: float = 0
    truncate: int = 0
    seed: int = 0


def damage(path: str, out: str, wanted: Damage, force: bool, as_json: bool) -> None:
    if as_json and out == "-":
        raise UsageError("--json and the data cannot share standard output: use -o FILE")
    with open_input(path) as source:
        status = status_of(source)
        size, at = _extent(wanted, status.st_size if status else None)
        with open_output(out, force, source) as output:
            flipped, sectors = _copy(source, output, wanted, size, at)
            output.commit(status.st_mode & 0o666 if status else None, like=status)
    hole = [at, at + wanted.hole] if wanted.hole else None
    if as_json:
        print_json(
            {
                "path": out,
                "flipped_bits": flipped,
                "hole": hole,
                "bad_sectors": sectors,
                "truncated_bytes": wanted.truncate,
            }
        )
        return
    done = [
        f"{count_of(flipped, 'bit')} flipped" if wanted.ber else "",
        f"bytes {at:,} to {at + wanted.hole:,} zeroed" if hole else "",
        f"{count_of(sectors, 'sector')} filled with garbage" if wanted.sectors else "",
        f"{count_of(wanted.truncate, 'byte')} cut from the end" if wanted.truncate else "",
    ]
    say(f"{out}: {', '.join(filter(None, done)) or 'an exact copy'}")


def _extent(wanted: Damage, size: int | None) -> tuple[int, int]:
    """How many bytes to copy, and where the hole starts."""
    if size is None:
        if wanted.truncate or wanted.hole:
            raise UsageError("--truncate and --hole need a file whose size is known, not a pipe")
        return 1 << 62, 0
    if wanted.truncate + (wanted.at or 0) + wanted.hole > size:
        raise UsageError(f"that damage does not fit in a file of {size:,} bytes")
    size -= wanted.truncate
    return size, Random(wanted.seed).randint(
        0, size - wanted.hole
    ) if wanted.at is None else wanted.at


def _copy(source: BinaryIO, output: Output, wanted: Damage, size: int, at: int) -> tuple[int, int]:
    flips, bad, garbage = (
        Flips(wanted.ber, wanted.seed),
        Chance(wanted.sectors, seed=wanted.seed),
        Random(wanted.seed),
    )
    position = sectors = 0
    buffered = open(source.fileno(), "rb", closefd=False)  # noqa: SIM115
    while chunk := bytearray(buffered.read(min(_CHUNK, size - position))):
        for start in range(0, len(chunk) if wanted.sectors else 0, _SECTOR):
            if bad():
                chunk[start : start + _SECTOR] = garbage.randbytes(min(_SECTOR, len(chunk) - start))
                sectors += 1
        start, end = (max(0, min(len(chunk), edge - position)) for edge in (at, at + wanted.hole))
        chunk[start:end] = bytes(end - start)
        output.write([flips(bytes(chunk))])
        position += len(chunk)
    return flips.count, sectors
