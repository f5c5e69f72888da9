"""Reads a damaged file as it was protected: what is left of it, with patches for the rest."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

from xxhash import xxh3_128

from hamstream.files.sets.codec.roster import ListedExtent
from hamstream.files.sets.stream import JoinedParts, Part
from hamstream.ranges import Ranges, Span
from hamstream.source import Source
from hamstream.storage.change import Patches, windows


class RebuiltExtent(NamedTuple):
    """An extent that was intact nowhere, and what decoding its group has made of it."""

    start: int  # In its file, as the ranges in `lost` are.
    end: int
    lost: Sequence[Span]
    margin: float  # Of its group.
    was_lost_to_flips: bool
    patches: Patches  # Of its whole group, by their offsets in that stream.
    offset: int  # In its group's stream.


class FileContent(Source):
    """A file as it was protected, but for the ranges in `lost`."""

    def __init__(
        self,
        listed: Sequence[ListedExtent],
        parts: Sequence[Part],
        rebuilt: Sequence[RebuiltExtent],
    ) -> None:
        file_size = listed[0].file_size
        super().__init__(file_size)
        self._listed = listed
        self._found = JoinedParts(file_size, parts)
        self._rebuilt = rebuilt
        self._patches_in_use: Patches | None = None
        self._lost = Ranges(span for each in rebuilt for span in each.lost)
        self.margin = min((each.margin for each in rebuilt), default=1.0)
        self.was_lost_to_flips = any(each.was_lost_to_flips for each in rebuilt)

    @property
    def lost(self) -> list[Span]:
        return self._lost.spans

    def confirm(self) -> bytes:
        """Check each extent as it reads now, and call it lost if it fails.

        Returns the digest of the uncut content, which means something only if none is lost.
        """
        whole = xxh3_128()
        for extent in self._listed:
            end = extent.start + extent.length
            if self._lost.touches(extent.start, end):
                continue
            digest = xxh3_128()
            for _, window in windows(self, extent.start, end):
                digest.update(window)
                whole.update(window)
            if digest.digest() != extent.digest:
                self._lost.add(extent.start, end)
        return whole.digest()

    def read_at(self, position: int, into: memoryview) -> int:
        end = position + self._found.read_at(position, into)
        first = bisect_right(self._rebuilt, position, key=attrgetter("end"))
        for index in range(first, len(self._rebuilt)):
            extent = self._rebuilt[index]
            if extent.start >= end:
                break
            low = max(position, extent.start)
            high = min(end, extent.end)
            piece = into[low - position : high - position]
            self._switch_patches(extent.patches)
            extent.patches.apply(extent.offset + low - extent.start, piece)
        return end - position

    def close(self) -> None:
        self._found.close()
        self._switch_patches(None)

    def _switch_patches(self, patches: Patches | None) -> None:
        """Keep only one group's patches in memory, since a file may lie in every group."""
        if self._patches_in_use and self._patches_in_use is not patches:
            self._patches_in_use.release_memory()
        self._patches_in_use = patches
