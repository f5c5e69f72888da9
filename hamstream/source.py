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
        self.size = size  # of a pipe, known once its end has been met
        self.unreadable = Ranges()  # bad sectors, which read as zeros
        self.doubtful = Ranges()  # if there are any, the damage is thought to lie within them

    @abstractmethod
    def read_at(self, position: int, into: memoryview) -> int:
        """Fill `into`, and say with how many bytes: fewer only at the end."""

    def release(self, position: int) -> None:  # noqa: B027
        """A promise that a pipe's bytes before `position` will not be asked for again."""

    def peek(self, position: int, size: int) -> bytes:
        """Up to `size` bytes, with zeros for any that would lie before the start."""
        buffer, lead = bytearray(size), min(size, max(0, -position))
        return bytes(buffer[: lead + self.read_at(max(0, position), memoryview(buffer)[lead:])])

    def fill(self, position: int, into: memoryview) -> int:
        """As `read_at`, with zeros for whatever does not exist. Says how many bytes did."""
        lead = min(len(into), max(0, -position))
        count = self.read_at(max(0, position), into[lead:])
        for low, high in (0, lead), (lead + count, len(into)):
            for at in range(low, high, MIB):
                into[at : min(high, at + MIB)] = bytes(min(MIB, high - at))
        return count

    def measure(self, start: int = 0) -> int:
        """The size. This uses up a pipe, of which the first `start` bytes are known to exist."""
        while self.size is None:
            self.release(start)
            start += MIB
            self.peek(start, 1)
        return self.size


class Scratch(Source):
    """Room for bytes that are wanted again later, however many."""

    @abstractmethod
    def append(self, data: Chunk) -> None: ...
    @abstractmethod
    def close(self) -> None: ...
