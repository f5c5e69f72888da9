"""Decodes a group that has something wrong in it, from the best material that there is."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from typing import NamedTuple

from xxhash import xxh3_128

from hamstream.buffers import MIB
from hamstream.errors import DamageError
from hamstream.files.container.merge import Sources, merge
from hamstream.files.policy.findings import MARGIN_DIGITS
from hamstream.files.sets.codec.roster import ListedExtent
from hamstream.files.sets.donors import Donors, FilePlace
from hamstream.files.sets.location import Location
from hamstream.files.sets.manifest import Group, Manifest
from hamstream.files.sets.store import SetStore, identity_of
from hamstream.files.sets.stream import JoinedParts, Part
from hamstream.format import Identity
from hamstream.ranges import Ranges, Span, total
from hamstream.source import Source
from hamstream.storage.change import windows
from hamstream.storage.compare import Comparison
from hamstream.storage.reading import Target

# With more than this lost, an extent is not right by luck, and hashing it would only take time.
_MAX_LOSS_TO_HASH = 64 * MIB


class GroupCopy(NamedTuple):
    """One copy of a group: the path of its sidecar, and the parts for its stream."""

    parity: str | None
    parts: Sequence[Part]


class _ExtentPlaces(NamedTuple):
    """Where a stretch of a stream can be read, the best place first."""

    offset: int
    length: int
    places: Sequence[FilePlace]
    is_intact: bool

    def part(self, choice: int) -> Part:
        place = self.places[min(choice, len(self.places) - 1)]
        return Part(self.offset, self.length, place.path, place.start, self.is_intact)


class GroupDecoder:
    def __init__(
        self, store: SetStore, manifest: Manifest, donors: Donors, copy: str | None
    ) -> None:
        """`copy` is the root of a second copy of the tree."""
        self.manifest = manifest
        self.donors = donors
        self._store = store
        self._copy = copy

    def decode(self, group: Group) -> DecodedGroup:
        """This reads all of the group's extents. The caller closes the result."""
        best = []
        next_best = []
        for supply in self._places_of_extents(group):
            if supply.length and supply.places:
                best.append(supply.part(0))
                next_best.append(supply.part(1) if len(supply.places) > 1 else best[-1])
        second = None
        if self._copy:
            their_store = SetStore(Location.inside(self._copy).folder)
            second = GroupCopy(their_store.path_of(group), next_best)
        elif next_best != best:
            second = GroupCopy(None, next_best)
        identity = identity_of(group, self.manifest.redundancy)
        return DecodedGroup(identity, GroupCopy(self._store.path_of(group), best), second)

    def _places_of_extents(self, group: Group) -> Iterator[_ExtentPlaces]:
        donors = self.donors
        lengths = self.manifest.extents.lengths
        for extent, offset in group.places():
            intact = donors.intact_place(extent)
            places = [intact] if intact else donors.damaged_places(extent)
            yield _ExtentPlaces(offset, lengths[extent], places, is_intact=bool(intact))
        if roster := self._store.roster_of(group):
            taken = {offset for extent, offset in group.places() if lengths[extent]}
            for former in roster:
                if former.offset not in taken:
                    intact = donors.intact_place_of_former(former)
                    places = [intact] if intact else donors.damaged_places_of_former(former)
                    yield _ExtentPlaces(
                        former.offset, former.length, places, is_intact=bool(intact)
                    )


class DecodedGroup(ExitStack):
    """`repaired` is the group's stream as it was protected, but for the ranges in `lost`."""

    def __init__(self, identity: Identity, first: GroupCopy, second: GroupCopy | None) -> None:
        """`second` is used for whatever the first leaves lost."""
        super().__init__()
        self._identity = identity
        self._size = identity.size or 0
        self._lost = Ranges([(0, self._size)] if self._size else [])
        self.was_lost_to_flips = False
        self.margin = 0.0
        stream = self._open_stream(first)
        self.repaired: Source = stream
        try:
            parity = self._open_parity(first)
            with suppress(DamageError):
                if parity:
                    self._decode(Sources(parity, stream))
                if second and self.lost:
                    self._decode_with(second, parity, stream)
        except BaseException:
            self.close()
            raise

    @property
    def lost(self) -> Sequence[Span]:
        return self._lost.spans

    def lost_of(self, extent: ListedExtent) -> list[Span]:
        """As ranges of its file. The extent's own digest has the last word, both ways.

        A sector may be lost for a neighbour's sake, or be right and have no parity to say so.
        """
        end = extent.offset + extent.length
        shift = extent.start - extent.offset
        lost = [(low + shift, high + shift) for low, high in self._lost.within(extent.offset, end)]
        if total(lost) > _MAX_LOSS_TO_HASH:
            return lost
        digest = xxh3_128()
        for _, window in windows(self.repaired, extent.offset, end):
            digest.update(window)
        if digest.digest() == extent.digest:
            return []
        return lost or [(extent.start, extent.start + extent.length)]

    def _open_stream(self, material: GroupCopy) -> JoinedParts:
        stream = JoinedParts(self._size, material.parts)
        self.callback(stream.close)
        return stream

    def _open_parity(self, material: GroupCopy) -> Source | None:
        if material.parity is None:
            return None
        try:
            return self.enter_context(Target(material.parity)).source
        except FileNotFoundError:
            return None

    def _decode_with(self, second: GroupCopy, parity: Source | None, stream: Source) -> None:
        second_parity = self._open_parity(second)
        any_parity = parity or second_parity
        if any_parity:
            merged = merge(
                Sources(any_parity, stream),
                container=second_parity,
                original=self._open_stream(second),
                known=self._identity,
            )
            self._decode(merged)

    def _decode(self, sources: Sources) -> None:
        stream = sources.original
        assert stream
        comparison = Comparison(stream, digest=False)
        lost = Ranges()
        margin = 1.0
        for segment in sources.reader(known=self._identity).segments():
            lost.extend(segment.lost)
            margin = min(margin, segment.margin)
            self.was_lost_to_flips |= segment.flipped
            for place, right in segment.intact_pieces():
                if segment.damaged or segment.moved:
                    comparison.should_be(place, right, shifts=[0])
                else:
                    comparison.same(place, right, shift=0)
        comparison.skip_to(self._size, next_shift=0)
        change = comparison.change()
        self.callback(change.patches.close)
        self.repaired = change.applied_to(stream)
        self._lost = lost
        self.margin = round(margin, MARGIN_DIGITS)
