"""One seeded trial of the promise: random data, parameters and mixed damage.

A seed stands for a trial only as long as the random draws keep their order.
"""

import io
import re
import zlib
from functools import partial
from random import Random

import hamstream
from hamstream.faults import Bursts, Flips, Slips
from hamstream.files import decode
from hamstream.format import Stamp, encoder_for, feed, v1, v2
from hamstream.storage import Output
from tests.support import MIB, Pipe, overwrite

STAMP = Stamp(0o644, 1_700_000_000 * 10**9)
_OWN_ID = 7
_FOREIGN_ID = 8


def wrap_small_stripes(
    data, *, r=4, extended=True, frames=2, sized=True, sidecar=False, file_id=_OWN_ID, sector=512
):
    """The real writer, with stripes small enough for a few kilobytes to make several."""
    settings = v1.V1Settings(r=r, extended=extended, sector=sector, frames=frames)
    return _encoded(data, settings, sized=sized, sidecar=sidecar, file_id=file_id)


def wrap_small_groups(
    data, *, redundancy=700, chunk=4096, chunks=8, sized=True, sidecar=False, file_id=_OWN_ID
):
    """Likewise for format 2."""
    settings = v2.V2Settings(redundancy, chunk, chunks)
    return _encoded(data, settings, sized=sized, sidecar=sidecar, file_id=file_id)


def _encoded(data, settings, *, sized, sidecar, file_id):
    size = len(data) if sized else None
    stamp = STAMP if sized else None
    stored = io.BytesIO()
    encoder = encoder_for(
        settings.identity(file_id, size, stamp, sidecar=sidecar), stored.writelines
    )
    feed(encoder, data)
    encoder.finish()
    return stored.getvalue()


def damage(random, data, other=None):
    """One to three faults. `other` makes the file whose sectors may stray into this one."""
    other = other or (lambda: data[::-1])
    damaged = data
    for _ in range(random.choice([1, 1, 2, 3])):
        damaged = _one_fault(random, damaged, other)
    return damaged


def _one_fault(random, data, other):
    size = len(data) + 1
    seed = random.random()
    position = random.choice([0, random.randrange(size), random.randrange(size)])
    length = int(size ** random.uniform(0.2, 1))
    stray_start = random.randrange(size)
    slip = random.choice(["lose", "insert", "repeat"])

    def patched(patch):
        return overwrite(data, position, patch)[: len(data)]

    def foreign_bytes():
        foreign = other()
        return foreign[position : position + min(length, len(foreign) // 3)]

    faults = [
        lambda: Flips(10 ** random.uniform(-5, -1.5), seed)(data),
        lambda: Bursts(10 ** random.uniform(-6, -4), 500, seed=seed)(data),
        lambda: Slips(slip, min(1, 2 / size), 600, seed)(data),
        lambda: patched(random.choice([b"\0", b"\xff"]) * length),
        lambda: patched(random.randbytes(length)),
        lambda: patched(data[stray_start : stray_start + length]),
        lambda: patched(foreign_bytes()),
        lambda: data[:-length],
        lambda: data + random.randbytes(length),
    ]
    return random.choice(faults)()


def run_trial(seed, folder, long_every=50, version=1):
    """Returns "right" or "refused". Wrong bytes passed off as good fail an assertion.

    But if no header of the file is left and another file's is, the input may simply be that other
    file. The result is then "foreign" for one written over it, and "inner" for one in its data.
    """
    random = Random(seed)
    # A few are longer than the reader looks around, so that its window has to slide.
    is_long = seed % long_every == 0
    size = random.randrange(3 * MIB, 6 * MIB) if is_long else int(10 ** random.uniform(0, 4.6)) - 1
    # A file of format 2 may hold one of either format.
    wrap_inner = wrap_small_groups if version == 2 and seed % 2 else wrap_small_stripes
    data = _random_data(random, size, partial(wrap_inner, file_id=seed + 9))
    wrap = _random_writer(random, version, is_long=is_long)
    if random.random() < 0.25:
        return _try_sidecar(random, data, wrap(data, sidecar=True), folder)
    return _try_wrapped(random, data, wrap, seed)


def _random_data(random, size, wrap_inner):
    """Noise, zeros, a short pattern over and over, or copies of a wrapped file."""
    make_unit = random.choice(
        [
            lambda: random.randbytes(size),
            lambda: b"\0",
            lambda: random.randbytes(48),
            lambda: wrap_inner(random.randbytes(size // 9)),
        ]
    )
    unit = make_unit()
    repeats = size // max(1, len(unit)) + 1
    return (unit * repeats)[:size]


def _random_writer(random, version, *, is_long):
    # Format 1's are drawn for either version, so that each seed keeps its trial.
    r = random.choice([2, 3, 4, 5, 6, 7, 7, 9])
    extended = random.random() < 0.7
    frames = random.randint(1, 4)
    if is_long:
        r = 7
        frames = random.randint(5, 12)
    if version == 1:
        return partial(wrap_small_stripes, r=r, extended=extended, frames=frames)

    redundancy = random.choice([200, 700, 700, 1500, 5000])
    if is_long:
        chunk = 2 ** random.randint(16, 20)
        chunks = random.choice([2, 8, 32, 128])
    else:
        chunk = 2 ** random.randint(12, 15)
        chunks = random.choice([1, 3, 8, 100])
    chunks = min(chunks, 100 * MIB // chunk)
    return partial(wrap_small_groups, redundancy=redundancy, chunk=chunk, chunks=chunks)


def _try_wrapped(random, data, wrap, seed):
    wrapped = wrap(data, sized=random.random() < 0.5)
    foreign = random.randbytes(len(data))
    damaged = damage(random, wrapped, lambda: wrap(foreign, file_id=_FOREIGN_ID))
    source = random.choice([io.BytesIO, Pipe])(damaged)
    output = io.BytesIO()
    try:
        report = decode(source, Output(output), "", salvage=True)
    except hamstream.HamstreamError:
        return "refused"

    written = output.getvalue()
    ids = _file_ids(damaged)
    if report.status == "lost":
        # Salvage gives what it can of the file that the input begins with.
        originals = [data, foreign] if _FOREIGN_ID in ids else [data]
        acceptable = [with_gaps(original, len(written), report) for original in originals]
        assert written in acceptable or _OWN_ID not in ids, seed
        return "refused"
    if written != data:
        assert _OWN_ID not in ids, seed
        assert ids or written == foreign, seed
        return "foreign" if written == foreign else "inner"
    return "right"


def with_gaps(data, size, report):
    """The first `size` bytes of the data, with zeros for what the report calls lost."""
    data = bytearray(data)
    for start, end in report.lost_ranges:
        data[start:end] = bytes(end - start)
    return data[:size]


def _file_ids(stored):
    """The file ids of the intact descriptors."""
    ids = set()
    for match in re.finditer(b"\x89HAM", stored):
        descriptor = stored[match.start() : match.start() + 84]
        if zlib.crc32(descriptor[:80]).to_bytes(4) == descriptor[80:]:
            ids.add(int.from_bytes(descriptor[22:30], "little"))
    return ids


def _try_sidecar(random, data, sidecar, folder):
    path = folder / "trial"
    sidecar_path = folder / "trial.hampar"
    damaged = damage(random, data)
    path.write_bytes(damaged)
    sidecar_path.write_bytes(damage(random, sidecar) if random.random() < 0.5 else sidecar)
    report = hamstream.repair(path, force=True)
    after_repair = path.read_bytes()
    if report.status not in ("clean", "repaired"):
        assert after_repair == damaged, "a repair that could not finish changed an edited file"
        return "refused"
    assert after_repair == data
    assert sidecar_path.read_bytes() == sidecar
    if after_repair != damaged:
        hamstream.repair(path, undo=True)
        assert path.read_bytes() == damaged
    return "right"
