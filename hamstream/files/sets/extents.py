"""Cuts files into *extents*: the pieces that a set assigns to its groups. It does no I/O.

Every extent of a file but the last has the set's extent size, and an empty file has one empty
extent. They are numbered through the whole tree, in order of name. So an extent is just a number,
millions of them fit in a few arrays, and a file or a folder is a range of numbers.
"""

from __future__ import annotations

from array import array
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import repeat

from xxhash import xxh3_128

from hamstream.buffers import Chunk, ceiling

DIGEST_SIZE = 16
# The extent size of a set of version 1, which never cuts a file.
UNCUT = 1 << 64


def count_extents(file_size: int, extent_size: int) -> int:
    return max(1, ceiling(file_size, extent_size))


def digest_at(digests: bytes | bytearray, index: int) -> bytes:
    """The digest with this index, among some that lie end to end."""
    return bytes(digests[DIGEST_SIZE * index : DIGEST_SIZE * (index + 1)])


@dataclass(frozen=True)
class Extents:
    """The extents of all the files of a set. Files and extents are both known by number."""

    size: int  # Of a whole extent.
    firsts: array[int]  # For each file, its first extent; and last, the number of extents.
    files: array[int]  # For each extent, its file.
    lengths: array[int]  # For each extent, its length.

    @classmethod
    def cut(cls, file_sizes: Iterable[int], size: int) -> Extents:
        firsts = array("I", [0])
        files = array("I")
        lengths = array("Q")
        for file, file_size in enumerate(file_sizes):
            last_length = file_size
            if file_size > size:
                whole = count_extents(file_size, size) - 1
                files.extend(repeat(file, whole))
                lengths.extend(repeat(size, whole))
                last_length -= whole * size
            files.append(file)
            lengths.append(last_length)
            firsts.append(len(lengths))
        return cls(size, firsts, files, lengths)

    def __len__(self) -> int:
        return len(self.lengths)

    def of_file(self, file: int) -> range:
        return range(self.firsts[file], self.firsts[file + 1])

    def index_of(self, extent: int) -> int:
        """The extent's index among those of its own file."""
        return extent - self.firsts[self.files[extent]]

    def start_of(self, extent: int) -> int:
        """Where the extent starts in its file."""
        return self.index_of(extent) * self.size

    def total(self, extents: Iterable[int]) -> int:
        """The sum of the lengths of these extents."""
        return sum(map(self.lengths.__getitem__, extents))


class FileHasher:
    """Makes a file's *digest* from its bytes: the digests of its extents, end to end."""

    def __init__(self, extent_size: int) -> None:
        self._extent_size = extent_size
        self._room = extent_size
        self._finished: list[bytes] = []
        self._current = xxh3_128()

    def update(self, chunk: Chunk) -> None:
        while len(chunk) > self._room:
            view = memoryview(chunk)
            self._current.update(view[: self._room])
            self._finished.append(self._current.digest())
            self._current.reset()
            chunk = view[self._room :]
            self._room = self._extent_size
        self._current.update(chunk)
        self._room -= len(chunk)

    def digest(self) -> bytes:
        return b"".join([*self._finished, self._current.digest()])
