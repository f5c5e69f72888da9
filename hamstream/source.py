"""How bytes are read: `format` asks through this interface, and `storage` supplies them."""

from __future__ import annotations

from abc import ABC, abstractmethod

from hamstream.buffers import MIB, Chunk
from hamstream.ranges import Ranges


class Source(ABC):
    """Bytes that can be read at any offset: a file, a pipe with its spool, or a view of either."""

    seekable = True
    """False for a pipe, where looking far ahead means waiting, and keeping all that is passed."""

    def __init__(self, size: int | None) -> None:
        self.size = size  # None for a pipe, until its end has been met.
        self.unreadable = Ranges()  # Bad sectors, which read as zeros.
        self.doubtful = Ranges()  # If there are any, the damage is thought to lie within them.

    @abstractmethod
    def read_at(self, position: int, into: memoryview) -> int:
        """Fill `into`, and return the number of bytes read, which is smaller only at the end."""

    def release(self, position: int) -> None:  # noqa: B027 (only a pipe has anything to do)
        """Promise that the bytes before `position` will not be asked for again."""

    def peek(self, position: int, size: int) -> bytes:
        """Return up to `size` bytes, with zeros for any that would lie before the start."""
        buffer = bytearray(size)
        before_start = min(size, max(0, -position))
        count = self.read_at(max(0, position), memoryview(buffer)[before_start:])
        return bytes(buffer[: before_start + count])

    def fill(self, position: int, into: memoryview) -> int:
        """Fill all of `into`, with zeros for bytes that do not exist. Return how many did exist."""
        before_start = min(len(into), max(0, -position))
        count = self.read_at(max(0, position), into[before_start:])
        _zero(into, 0, before_start)
        _zero(into, before_start + count, len(into))
        return count

    def measure(self, start: int = 0) -> int:
        """Return the size. This uses up a pipe, whose first `start` bytes are known to exist."""
        position = start
        while self.size is None:
            self.release(position)
            position += MIB
            self.peek(position, 1)
        return self.size


class Scratch(Source):
    """Room for bytes that are wanted again later, however many."""

    @abstractmethod
    def append(self, data: Chunk) -> None: ...

    @abstractmethod
    def close(self) -> None: ...


def _zero(view: memoryview, start: int, end: int) -> None:
    """Zero a range a MiB at a time, so that a large one needs no second buffer of its size."""
    for piece_start in range(start, end, MIB):
        piece_end = min(end, piece_start + MIB)
        view[piece_start:piece_end] = bytes(piece_end - piece_start)
