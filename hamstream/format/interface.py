"""What every version of the format provides, and what a reader gets from it.

A *place* is where bytes lie in an undamaged file. Lost or inserted bytes move all that follows,
and a *shift* is by how much: where they are found, less their place.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeAlias

from hamstream.buffers import Chunk, cut
from hamstream.frame.counts import Counts
from hamstream.ranges import Span, outside
from hamstream.source import Source

Piece: TypeAlias = tuple[int, Chunk]
"""A place, and the bytes that belong there."""


class Stamp(NamedTuple):
    """The permissions and modification time of the original."""

    mode: int
    mtime_ns: int


class Sample(NamedTuple):
    """The CRC-32 of a short run of the data, by which a renamed original can be known."""

    start: int
    length: int
    crc: int


class Summary(NamedTuple):
    """How a file is protected, for people."""

    r: int
    extended: bool
    row_size: int
    stripes: int | None  # Runs of the data that share no parity.
    stripe_length: int
    longest_hole: int  # In each of them.
    redundancy: float | None = None  # Where that is what was chosen.
    parity_rows: int = 0  # In each stripe, where any of them can stand in for any row.


@dataclass(frozen=True)
class Segment:
    """What became of a run of the data. Its chunks last until the next segment is read."""

    start: int
    end: int
    last: bool
    data: Sequence[Chunk] = ()  # Right everywhere but in `lost`.
    stored: Sequence[Piece] = ()  # All that is confirmed of the container as it was written.
    lost: Sequence[Span] = ()
    damaged: Sequence[Span] = ()  # Wrong as read, whether repaired or not.
    counts: Counts = field(default_factory=Counts)
    margin: float = 1.0  # The share of its power to repair that the parity had to spare.
    clean: bool = False  # Every byte was right as read, at its first shift.
    shifts: Sequence[int] = (0,)  # At which the container's bytes were found, the final one last.
    original_shifts: Sequence[int] = (0,)  # Likewise for the original beside a sidecar.
    moved: bool = False  # Some bytes of the container or the original are out of place.
    flipped: bool = False  # What is lost was lost to scattered bit flips.
    lasting: bool = False  # `data` outlasts the reading of the next segment.

    def intact_pieces(self) -> list[Piece]:
        """The data that is right, by its offset in all the data."""
        pieces = []
        for start, end in outside(self.lost, self.start, self.end):
            chunks = cut(self.data, start - self.start, end - self.start)
            pieces += placed(start, chunks)
        return pieces


def placed(place: int, chunks: Iterable[Chunk]) -> list[Piece]:
    """Each chunk with its place, given that they lie end to end from `place` on."""
    pieces = []
    for chunk in chunks:
        pieces.append((place, chunk))
        place += len(chunk)
    return pieces


class Settings(Protocol):
    """How strongly to protect: what a user chooses."""

    def identity(
        self,
        file_id: int,
        size: int | None,
        stamp: Stamp | None,
        *,
        sidecar: bool = False,
    ) -> Identity: ...


class Identity(Protocol):
    """What every header of one file repeats. Two files never have equal identities."""

    @property
    def version(self) -> int: ...
    @property
    def settings(self) -> Settings: ...
    @property
    def file_id(self) -> int: ...
    @property
    def sidecar(self) -> bool: ...
    @property
    def size(self) -> int | None:
        """The size of the data. A writer on a pipe does not know it."""

    @property
    def stamp(self) -> Stamp | None: ...
    def stored_size(self, size: int) -> int: ...
    def summary(self, size: int | None) -> Summary: ...
    def chance_of_loss(self, size: int, ber: float) -> float:
        """The chance that random bit flips at this rate cost any of the data."""


class Head(Protocol):
    """One of the headers that a container has throughout, so that it can be found in pieces."""

    @property
    def identity(self) -> Identity: ...
    @property
    def place(self) -> int: ...
    @property
    def length(self) -> int:
        """How much of the data it speaks for."""

    @property
    def least_size(self) -> int:
        """How much data the file must have."""

    @property
    def last(self) -> bool:
        """Whether `least_size` is all of it."""

    @property
    def final(self) -> bool:
        """Whether it is the file's very last."""

    @property
    def farthest(self) -> int:
        """The place of the last head that can be worked out from this one."""

    @property
    def neighbours(self) -> Sequence[int]:
        """The places of some heads, its own among them, that are near enough for a pipe."""

    def encoded(self) -> bytes: ...


class Encoder(Protocol):
    """Takes the data in order, and hands on the container's bytes in order."""

    @property
    def position(self) -> int: ...
    def space(self) -> memoryview:
        """Where the next bytes go; say how many with `advance`."""

    def advance(self, count: int) -> None: ...
    def finish(self) -> None: ...


class Decoder(Protocol):
    """Reads one container. Places count from its own start, and shifts from the source's."""

    size: int | None
    """The size of the data, once that is known."""

    def segment_at(self, position: int) -> Segment:
        """The segment that holds this byte of the data; past the end, the last."""

    def segment_after(self, previous: Segment | None) -> Segment: ...
    def samples(self) -> list[Sample]: ...
    def samples_within(self, spans: Iterable[Span]) -> Iterator[list[Sample]]:
        """A few for each of these ascending ranges of the data, if the format can give any."""

    def is_own(self, position: int, found: bytes) -> bool:
        """After the last segment, whether these bytes near the end are the container's."""

    def ends_in_place(self) -> bool:
        """After the last segment, whether the container's last header was found."""


def feed(encoder: Encoder, data: Chunk) -> None:
    """Copy all of `data` into the encoder, whatever the type and the layout of its items."""
    view = memoryview(data)
    can_cast = view.c_contiguous and view.nbytes > 0
    rest = view.cast("B") if can_cast else memoryview(view.tobytes())
    while rest:
        space = encoder.space()[: len(rest)]
        space[:] = rest[: len(space)]
        encoder.advance(len(space))
        rest = rest[len(space) :]


Emit: TypeAlias = Callable[[Sequence[Chunk]], None]
"""Is given the next bytes of a container, which last only for the call."""


class Store(Protocol):
    """An output that can be written in any order, and read again."""

    def write_at(self, position: int, chunk: Chunk) -> None: ...
    def read_at(self, position: int, into: memoryview) -> int: ...


class PartEncoder(Protocol):
    """Encodes the parts of a container that share nothing, so that processes can take one each."""

    count: int

    def length(self, number: int) -> int:
        """How much of the data this part holds."""

    def encode(self, number: int, data: Source) -> Iterator[Piece]:
        """What is stored for this part. Each piece lasts until the next."""
