"""What a user chooses, what identifies a file, and how its data divides into groups.

Every group but the last is *full*, so the place of any group follows from its number. The last has
the rest of the data. It may be longer than a full one, since a short rest is joined to the group
before it.
"""

from __future__ import annotations

from typing import NamedTuple

from xxhash import xxh3_128_digest

from hamstream.buffers import MIB, Chunk, ceiling
from hamstream.errors import UsageError
from hamstream.format.interface import Stamp, Summary
from hamstream.format.v2 import model
from hamstream.format.v2.layout import Geometry, geometry_of
from hamstream.format.v2.shape import REDUNDANCY_SCALE

VERSION = 2

# The limits are part of the format: see "Heads" in docs/file-format.md.
MIN_REDUNDANCY = 200  # 2%
MAX_REDUNDANCY = 5000  # 50%
_DEFAULT_REDUNDANCY = 700
# These bound a group's table and its parity, since a reader and a writer hold both in memory, and
# a process is to stay within 256 MiB.
_MAX_GROUP_CHUNKS = 2048
_MAX_GROUP_PARITY = 80 * MIB
# The parity may come to a little more than the redundancy, out of what is allowed for overhead.
_PARITY_EXCESS = 50

# A short last group would have little parity, and so survive only a short hole.
_MIN_LAST_GROUP_CHUNKS = 32

# A seed holds the numbers of a group, a piece and a block, from these bits up.
_SEED_GROUP_BIT = 32
_SEED_PIECE_BIT = 16


class V2Settings(NamedTuple):
    """How strongly to protect. Only tests choose more than the redundancy."""

    redundancy: int = _DEFAULT_REDUNDANCY
    chunk: int = MIB  # The size of one.
    chunks: int | None = None  # In a full group. By default as many as memory allows.

    def identity(
        self,
        file_id: int,
        size: int | None,
        stamp: Stamp | None,
        *,
        sidecar: bool = False,
    ) -> V2Identity:
        group_chunks = self.chunks or max_group_chunks(self.redundancy, self.chunk)
        if size is not None and self.chunks is None:
            # Make the groups alike in size, so that none is weaker than the others.
            total_chunks = max(1, ceiling(size, self.chunk))
            group_count = ceiling(total_chunks, group_chunks)
            group_chunks = ceiling(total_chunks, group_count)
        return V2Identity(self.redundancy, self.chunk, group_chunks, sidecar, file_id, size, stamp)


def max_group_chunks(redundancy: int, chunk_size: int) -> int:
    """The most chunks that a full group may have."""
    max_length = _MAX_GROUP_PARITY * REDUNDANCY_SCALE // (redundancy + _PARITY_EXCESS)
    return min(_MAX_GROUP_CHUNKS, max_length // chunk_size)


def choose_settings(redundancy: float = 0.07) -> V2Settings:
    """The settings for a redundancy that is given as a share of the data."""
    is_number = isinstance(redundancy, int | float) and not isinstance(redundancy, bool)
    # Whatever rounds to a limit is within it.
    if is_number and MIN_REDUNDANCY - 0.5 < redundancy * REDUNDANCY_SCALE < MAX_REDUNDANCY + 0.5:
        return V2Settings(round(redundancy * REDUNDANCY_SCALE))
    given = f"{100 * redundancy:g}%" if is_number else repr(redundancy)
    raise UsageError(f"the redundancy must be from 2% to 50% (0.02 to 0.5), not {given}")


class V2Identity(NamedTuple):
    """What every head of one file repeats."""

    redundancy: int
    chunk_size: int
    group_chunks: int  # In a full group.
    sidecar: bool
    file_id: int
    size: int | None
    stamp: Stamp | None

    @property
    def version(self) -> int:
        return VERSION

    @property
    def settings(self) -> V2Settings:
        return V2Settings(self.redundancy)

    @property
    def full_length(self) -> int:
        """Bytes of data in every group but the last."""
        return self.group_chunks * self.chunk_size

    @property
    def full_stored_size(self) -> int:
        """Bytes that are stored for every group but the last."""
        return self.geometry(self.full_length).stored_size

    @property
    def min_last_length(self) -> int:
        """Bytes of data that must follow a group for it not to be the last."""
        half_a_group = ceiling(self.group_chunks, 2)
        return min(_MIN_LAST_GROUP_CHUNKS, half_a_group) * self.chunk_size

    def last_group(self, size: int) -> FileGroup:
        number = max(0, size - self.min_last_length) // self.full_length
        return FileGroup(self, number, length=size - number * self.full_length, last=True)

    def full_group(self, number: int) -> FileGroup:
        return FileGroup(self, number, self.full_length, last=False)

    def group(self, number: int, size: int) -> FileGroup:
        """The group with this number in data of this size; past the end, the last."""
        last = self.last_group(size)
        return last if number >= last.number else self.full_group(number)

    def group_place(self, number: int) -> int:
        if number == 0:  # Most files have no full group, so do not work out the shape of one.
            return 0
        return number * self.full_stored_size

    def geometry(self, length: int) -> Geometry:
        return geometry_of(length, self.redundancy, self.chunk_size, sidecar=self.sidecar)

    def stored_size(self, size: int) -> int:
        last = self.last_group(size)
        return last.place + last.geometry.stored_size

    def summary(self, size: int | None) -> Summary:
        """Describes the shortest group, which is the weakest."""
        if size is None:
            length = self.full_length
            group_count = None
        else:
            last = self.last_group(size)
            length = min(self.group(0, size).length, last.length)
            group_count = last.number + 1
        geometry = self.geometry(length)
        return Summary(
            r=geometry.r,
            extended=True,
            row_size=geometry.row_size,
            stripes=group_count,
            stripe_length=geometry.length,
            longest_hole=geometry.longest_hole,
            redundancy=self.redundancy / REDUNDANCY_SCALE,
            parity_rows=geometry.check_count,
        )

    def chance_of_loss(self, size: int, ber: float) -> float:
        last = self.last_group(size)
        groups = [(self.geometry(self.full_length), last.number), (last.geometry, 1)]
        return model.chance_of_loss(groups, ber)


class FileGroup(NamedTuple):
    """One particular group of one particular file."""

    identity: V2Identity
    number: int
    length: int  # Of its data.
    last: bool

    @property
    def geometry(self) -> Geometry:
        return self.identity.geometry(self.length)

    @property
    def start(self) -> int:
        """Where its data starts in all the data."""
        return self.number * self.identity.full_length

    @property
    def end(self) -> int:
        return self.start + self.length

    @property
    def place(self) -> int:
        """Where it starts in the wrapped file or the sidecar."""
        return self.identity.group_place(self.number)

    def index_place(self, copy: int) -> int:
        return self.place + self.geometry.index_places[copy]

    def chunk_place(self, number: int) -> int:
        """Where the head of this chunk lies in a wrapped file."""
        return self.place + self.geometry.block(number).start

    def block_seed(self, block_number: int) -> int:
        """The seed of a block's digest, which makes it hold in only one place of one file."""
        return self.identity.file_id ^ ((self.number << _SEED_GROUP_BIT) | block_number)

    def piece_seeds(self, chunk_number: int, count: int) -> list[int]:
        """The seeds of a chunk's pieces. They count from 1, so none has the chunk's own seed."""
        seed = self.block_seed(chunk_number)
        return [seed ^ (piece << _SEED_PIECE_BIT) for piece in range(1, count + 1)]

    def digest(self, block_number: int, body: Chunk) -> bytes:
        return xxh3_128_digest(body, self.block_seed(block_number))
