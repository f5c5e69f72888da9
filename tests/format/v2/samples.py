"""Large wrapped files, and damage to them, made with as little copying as may be."""

from random import Random
from typing import NamedTuple

import hamstream
from hamstream.format import choose_settings
from tests.support import MIB


class WrappedSample(NamedTuple):
    data: bytes
    wrapped: bytes


def large_noise(size):
    """Bytes that look random, several times as fast as they could be drawn.

    Every MiB is the same noise with its byte values shuffled anew, so no two sectors are alike.
    """
    random = Random(size)
    noise = random.randbytes(min(size, MIB))
    parts = []
    for start in range(0, size, MIB):
        shuffled_values = bytes(random.sample(range(256), 256))
        parts.append(noise[: size - start].translate(shuffled_values))
    return b"".join(parts)


def wrapped_sample(size, redundancy=None):
    data = large_noise(size)
    return WrappedSample(data, hamstream.wrap(data, redundancy=redundancy))


def geometry_for(size):
    """The geometry of this much data, wrapped with the default settings."""
    return choose_settings().identity(0, size, stamp=None).geometry(size)


def spliced(stored, start, *, removed, inserted=b""):
    view = memoryview(stored)
    return b"".join([view[:start], inserted, view[start + removed :]])


def zeroed(stored, start, length):
    return spliced(stored, start, removed=length, inserted=bytes(length))


def assert_same(found, right):
    """pytest would take minutes to show how two large values differ."""
    is_same = found == right
    assert is_same
