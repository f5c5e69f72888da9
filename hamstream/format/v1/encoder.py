"""Cuts a stream into stripes and encodes each."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from hamstream.background import Background
from hamstream.buffers import MIB, Chunk, allocate
from hamstream.format.interface import Emit, Piece, placed
from hamstream.format.v1.buffer import StripeBuffer
from hamstream.format.v1.header import Descriptor, Identity
from hamstream.format.v1.layout import stripe_lengths
from hamstream.source import Source


class _Memory:
    """Room for any one stripe of a file."""

    def __init__(self, identity: Identity) -> None:
        shape, large = identity.shape, (identity.size or 0) > 4 * MIB
        self.data = memoryview(allocate(2 * shape.stripe_data, large))
        self._parity = memoryview(allocate(2 * shape.frames * shape.redundancy * shape.sector))
        self._buffer: StripeBuffer | None = None

    def buffer(self, descriptor: Descriptor) -> StripeBuffer:
        if self._buffer is None or self._buffer.geometry.length != descriptor.length:
            self._buffer = StripeBuffer(descriptor.geometry, self.data, self._parity)
        return self._buffer


class Encoder:
    """Takes bytes and hands each finished stripe to `emit`.

    A short last stripe would have little parity, so the remainder joins the stripe before it.
    While one stripe is being encoded, the one before is emitted and the one after is filled.
    """

    def __init__(self, identity: Identity, emit: Emit) -> None:
        self._identity, self._emit = identity, emit
        self._full = identity.shape.stripe_data
        self._memory = _Memory(identity)
        self._spare: _Memory | None = None
        self._encoding: Background[list[Chunk]] | None = None
        self._filled = self._number = 0

    @property
    def position(self) -> int:
        return self._number * self._full + self._filled

    def space(self) -> memoryview:
        """Where the next bytes go; say how many with `advance`."""
        return self._memory.data[self._filled : self._limit()]

    def advance(self, count: int) -> None:
        self._filled += count
        if self._filled == self._limit():
            self._encode(self._full, last=False)
            self._memory, self._spare = self._spare or _Memory(self._identity), self._memory
            self._memory.data[: self._filled - self._full] = self._spare.data[
                self._full : self._filled
            ]
            self._filled -= self._full
            self._number += 1

    def finish(self) -> None:
        self._emit(self._encode(self._filled, last=True).result())

    def _limit(self) -> int:
        """A stripe may leave once a whole further one is sure to follow."""
        promised = (self._identity.size or 0) - self._number * self._full
        return self._full if promised >= 2 * self._full else 2 * self._full

    def _encode(self, length: int, last: bool) -> Background[list[Chunk]]:
        descriptor = Descriptor(self._identity, self._number, length, last)
        # Waited for first: two at once would only fight over the GIL.
        earlier = self._encoding.result() if self._encoding else None
        self._encoding = Background(
            partial(self._memory.buffer(descriptor).seal, descriptor), length
        )
        if earlier:
            self._emit(earlier)
        return self._encoding


class PartEncoder:
    """Encodes any one stripe of data whose size is known."""

    def __init__(self, identity: Identity) -> None:
        self._identity, self._memory = identity, _Memory(identity)
        full, self._rest = stripe_lengths(identity.shape, identity.size or 0)
        self.count = full + 1

    def length(self, number: int) -> int:
        return self._rest if number == self.count - 1 else self._identity.shape.stripe_data

    def encode(self, number: int, data: Source) -> Iterator[Piece]:
        length = self.length(number)
        descriptor = Descriptor(self._identity, number, length, number == self.count - 1)
        data.fill(descriptor.start, self._memory.data[:length])
        return iter(placed(descriptor.place, self._memory.buffer(descriptor).seal(descriptor)))
