"""One seeded trial of the promise: random data, parameters and mixed damage."""

import io
import re
import zlib
from random import Random

import hamstream
from hamstream.faults import Bursts, Flips, Slips
from hamstream.files import decode
from hamstream.format import Stamp, encoder_for, feed, v1, v2
from hamstream.storage import Output
from tests.support import Pipe, overwrite

STAMP = Stamp(0o644, 1_700_000_000 * 10**9)


def wrap_small_stripes(
    data, r=4, extended=True, frames=2, sized=True, sidecar=False, file_id=7, sector=512
):
    """The real writer, with stripes small enough for a few kilobytes to make several."""
    return _encoded(data, v1.V1Settings(r, extended, sector, frames), sized, sidecar, file_id)


def wrap_small_groups(
    data, redundancy=700, chunk=4096, chunks=8, sized=True, sidecar=False, file_id=7
):
    """Likewise for format 2."""
    return _encoded(data, v2.Settings(redundancy, chunk, chunks), sized, sidecar, file_id)


def _encoded(data, settings, sized, sidecar, file_id):
    out = io.BytesIO()
    identity = settings.identity(file_id, *((len(data), STAMP) if sized else (None, None)), sidecar)
    encoder = encoder_for(identity, out.writelines)
    feed(encoder, data)
    encoder.finish()
    return out.getvalue()


def damage(random, data, other=None):
    """`other` makes the file whose sectors may stray into this one."""
    other = other or (lambda whole=data: whole[::-1])
    for _ in range(random.choice([1, 1, 2, 3])):
        data = _one_fault(random, data, other)
    return data


def _one_fault(random, data, other):
    size, seed = len(data) + 1, random.random()
    at = random.choice([0, random.randrange(size), random.randrange(size)])
    length, start = int(size ** random.uniform(0.2, 1)), random.randrange(size)
    slip = random.choice(["lose", "insert", "repeat"])

    def patched(patch):
        return overwrite(data, at, patch)[: len(data)]

    faults = [
        lambda: Flips(10 ** random.uniform(-5, -1.5), seed)(data),
        lambda: Bursts(10 ** random.uniform(-6, -4), 500, seed=seed)(data),
        lambda: Slips(slip, min(1, 2 / size), 600, seed)(data),
        lambda: patched(random.choice([b"\0", b"\xff"]) * length),
        lambda: patched(random.randbytes(length)),
        lambda: patched(data[start : start + length]),
        lambda: patched((whole := other())[at : at + min(length, len(whole) // 3)]),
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
    long = seed % long_every == 0
    size = random.randrange(3 << 20, 6 << 20) if long else int(10 ** random.uniform(0, 4.6)) - 1
    wrap = wrap_small_stripes if version == 1 else wrap_small_groups
    inner = wrap if version == 1 or seed % 2 else wrap_small_stripes
    unit = random.choice(
        [
            lambda: random.randbytes(size),
            lambda: b"\0",
            lambda: random.randbytes(48),
            lambda: inner(random.randbytes(size // 9), file_id=seed + 9),
        ]
    )()
    data = (unit * (size // max(1, len(unit)) + 1))[:size]
    shape = {
        "r": random.choice([2, 3, 4, 5, 6, 7, 7, 9]),
        "extended": random.random() < 0.7,
        "frames": random.randint(1, 4),
    }
    if long:
        shape |= {"r": 7, "frames": random.randint(5, 12)}
    if version == 2:
        shape = {
            "redundancy": random.choice([200, 700, 700, 1500, 5000]),
            "chunk": 1 << random.randint(16 if long else 12, 20 if long else 15),
            "chunks": random.choice([2, 8, 32, 128] if long else [1, 3, 8, 100]),
        }
        shape["chunks"] = min(shape["chunks"], (100 << 20) // shape["chunk"])
    if random.random() < 0.25:
        return _protected(random, data, wrap(data, **shape, sidecar=True), folder)
    wrapped = wrap(data, **shape, sized=random.random() < 0.5)
    stranger = random.randbytes(size)
    out = io.BytesIO()
    hurt = damage(random, wrapped, lambda: wrap(stranger, **shape, file_id=8))
    try:
        report = decode(random.choice([io.BytesIO, Pipe])(hurt), Output(out), "", salvage=True)
    except hamstream.HamstreamError:
        return "refused"
    got, ids = out.getvalue(), _ids(hurt)
    if report.status == "lost":
        # Salvage gives what it can of the file that the input begins with.
        sources = [data, stranger] if 8 in ids else [data]
        assert got in [with_gaps(source, len(got), report) for source in sources] or 7 not in ids, (
            seed
        )
        return "refused"
    if got != data:
        assert 7 not in ids and (ids or got == stranger), seed
        return "foreign" if got == stranger else "inner"
    return "right"


def with_gaps(data, size, report):
    data = bytearray(data)
    for start, end in report.lost_ranges:
        data[start:end] = bytes(end - start)
    return data[:size]


def _ids(data):
    """The file ids of the intact descriptors."""
    found = (data[match.start() :][:84] for match in re.finditer(b"\x89HAM", data))
    return {
        int.from_bytes(raw[22:30], "little")
        for raw in found
        if zlib.crc32(raw[:80]).to_bytes(4) == raw[80:]
    }


def _protected(random, data, sidecar, folder):
    path, beside = folder / "trial", folder / "trial.hampar"
    hurt = damage(random, data)
    path.write_bytes(hurt)
    beside.write_bytes(damage(random, sidecar) if random.random() < 0.5 else sidecar)
    report = hamstream.repair(path, force=True)
    now = path.read_bytes()
    if report.status in ("clean", "repaired"):
        assert (now, beside.read_bytes()) == (data, sidecar)
        if now != hurt:
            hamstream.repair(path, undo=True)
            assert path.read_bytes() == hurt
        return "right"
    assert now == hurt, "a repair that could not finish changed an edited file"
    return "refused"
