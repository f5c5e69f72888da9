"""Cuts a stream into stripes and encodes each."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from hamstream.background import Background
from hamstream.buffers import Chunk, allocate
from hamstream.format.interface import Emit, Piece, placed
from hamstream.format.v1.buffer import StripeBuffer
from hamstream.format.v1.header import StripeDescriptor, V1Identity
from hamstream.format.v1.layout import count_stripes
from hamstream.format.v1.window import WORTH_HUGE_PAGES
from hamstream.source import Source


class _StripeMemory:
    """Room for any one stripe of a file. The last may be nearly twice as long as a full one."""

    def __init__(self, identity: V1Identity) -> None:
        shape = identity.shape
        is_large = (identity.size or 0) > WORTH_HUGE_PAGES
        self.data = memoryview(allocate(2 * shape.stripe_data, large=is_large))
        self._parity = memoryview(allocate(2 * shape.stripe_parity))
        self._buffer: StripeBuffer | None = None

    def buffer_for(self, descriptor: StripeDescriptor) -> StripeBuffer:
        if self._buffer is None or self._buffer.geometry.length != descriptor.length:
            self._buffer = StripeBuffer(descriptor.geometry, self.data, self._parity)
        return self._buffer


class V1Encoder:
    """Takes bytes and hands each finished stripe to `emit`.

    A short last stripe would have little parity, so the remainder joins the stripe before it.
    While one stripe is being encoded, the one before is emitted and the one after is filled.
    """

    def __init__(self, identity: V1Identity, emit: Emit) -> None:
        self._identity = identity
        self._emit = emit
        self._stripe_data = identity.shape.stripe_data
        self._memory = _StripeMemory(identity)  # Of the stripe that is being filled.
        self._other_memory: _StripeMemory | None = None  # Of the one that is being encoded.
        self._encoding: Background[list[Chunk]] | None = None
        self._number = 0  # Of the stripe that is being filled.
        self._filled = 0

    @property
    def position(self) -> int:
        return self._number * self._stripe_data + self._filled

    def space(self) -> memoryview:
        """Where the next bytes go; say how many with `advance`."""
        return self._memory.data[self._filled : self._fill_limit()]

    def advance(self, count: int) -> None:
        self._filled += count
        if self._filled == self._fill_limit():
            self._start_encoding(self._stripe_data, last=False)
            self._begin_next_stripe()

    def finish(self) -> None:
        encoding = self._start_encoding(self._filled, last=True)
        self._emit(encoding.result())

    def _fill_limit(self) -> int:
        """How much to gather before a stripe may leave, which is once a whole one must follow."""
        promised = (self._identity.size or 0) - self._number * self._stripe_data
        two_stripes = 2 * self._stripe_data
        return self._stripe_data if promised >= two_stripes else two_stripes

    def _start_encoding(self, length: int, *, last: bool) -> Background[list[Chunk]]:
        """Start on the stripe that has been filled, and meanwhile emit the one before."""
        descriptor = StripeDescriptor(self._identity, self._number, length, last=last)
        # The one before is waited for first: two at once would only fight over the GIL.
        previous_stripe = self._encoding.result() if self._encoding else None
        buffer = self._memory.buffer_for(descriptor)
        self._encoding = Background(partial(buffer.seal, descriptor), size=length)
        if previous_stripe:
            self._emit(previous_stripe)
        return self._encoding

    def _begin_next_stripe(self) -> None:
        """Turn to the other memory, and bring along what was gathered past the stripe's end."""
        surplus = self._memory.data[self._stripe_data : self._filled]
        free_memory = self._other_memory or _StripeMemory(self._identity)
        self._other_memory = self._memory
        self._memory = free_memory
        self._memory.data[: len(surplus)] = surplus
        self._filled = len(surplus)
        self._number += 1


class V1PartEncoder:
    """Encodes any one stripe of data whose size is known."""

    def __init__(self, identity: V1Identity) -> None:
        self._identity = identity
        self._memory = _StripeMemory(identity)
        full, self._last_length = count_stripes(identity.shape, identity.size or 0)
        self.count = full + 1

    def length(self, number: int) -> int:
        return self._last_length if self._is_last(number) else self._identity.shape.stripe_data

    def encode(self, number: int, data: Source) -> Iterator[Piece]:
        length = self.length(number)
        descriptor = StripeDescriptor(self._identity, number, length, last=self._is_last(number))
        data.fill(descriptor.start, self._memory.data[:length])
        stored = self._memory.buffer_for(descriptor).seal(descriptor)
        return iter(placed(descriptor.place, stored))

    def _is_last(self, number: int) -> bool:
        return number == self.count - 1
