"""Decodes a group that has something wrong in it, from the best copy of each of its extents."""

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
    """One copy of a group: the path of its sidecar, and the parts of its stream."""

    parity: str | None
    parts: Sequence[Part]


class _ExtentPlaces(NamedTuple):
    """Where one extent of a stream can be read, the best place first."""

    offset: int
    length: int
    places: Sequence[FilePlace]
    is_intact: bool

    def part_at(self, place: FilePlace) -> Part:
        return Part(self.offset, self.length, place.path, place.start, is_intact=self.is_intact)


class GroupDecoder:
    """Gathers the extents and the parity of a set's groups, and decodes them."""

    def __init__(
        self, store: SetStore, manifest: Manifest, donors: Donors, copy: str | None
    ) -> None:
        """`copy` is the root of a second copy of the tree."""
        self.manifest = manifest
        self.donors = donors
        self._store = store
        self._copy = copy

    def decode(self, group: Group) -> DecodedGroup:
        """Read all of a group's extents, and decode it. The caller closes the result."""
        best = []
        next_best = []
        for extent in self._places_of_extents(group):
            if extent.length and extent.places:
                part = extent.part_at(extent.places[0])
                best.append(part)
                has_other_place = len(extent.places) > 1
                next_best.append(extent.part_at(extent.places[1]) if has_other_place else part)
        second = None
        if self._copy:
            their_store = SetStore(Location.inside(self._copy).folder)
            second = GroupCopy(their_store.path_of(group), next_best)
        elif next_best != best:
            second = GroupCopy(parity=None, parts=next_best)
        identity = identity_of(group, self.manifest.redundancy)
        first = GroupCopy(self._store.path_of(group), best)
        return DecodedGroup(identity, first, second)

    def _places_of_extents(self, group: Group) -> Iterator[_ExtentPlaces]:
        """For the group's extents, and then for the former ones that its roster lists."""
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
    """The result of decoding a group. Closing it closes the files that it reads.

    `repaired` is the group's stream as it was protected, but for the ranges in `lost`.
    """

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
        """What is lost of an extent, as ranges of its file.

        The extent's own digest overrules the decoder, whichever way they disagree. A sector may be
        lost only in a neighbour's bytes, or be right and have no parity to say so.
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

    def _open_stream(self, copy: GroupCopy) -> JoinedParts:
        stream = JoinedParts(self._size, copy.parts)
        self.callback(stream.close)
        return stream

    def _open_parity(self, copy: GroupCopy) -> Source | None:
        if copy.parity is None:
            return None
        try:
            return self.enter_context(Target(copy.parity)).source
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
