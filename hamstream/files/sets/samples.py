"""Tells apart missing files that have one size and time, by samples of their content.

A file that was renamed and has rotted no longer has its digest. But its group's sidecar has a check
for each sector of the stream, and most of those still hold.
"""

from __future__ import annotations

from collections.abc import Container, Iterator, Sequence
from contextlib import suppress

from hamstream.errors import HamstreamError
from hamstream.files.container.reading import take_samples
from hamstream.files.sets.manifest import Group, Manifest
from hamstream.files.sets.store import SetStore, identity_of
from hamstream.format import Reader, Sample
from hamstream.storage.reading import Target
from hamstream.storage.spool import scratch


def samples_of(
    wanted: Container[int], group: Group, store: SetStore, manifest: Manifest
) -> Iterator[tuple[int, list[Sample]]]:
    """Yield each of the `wanted` extents that is in this group, with its sectors' checks.

    The start of each sample counts from the start of its extent.
    """
    places = [(extent, offset) for extent, offset in group.places() if extent in wanted]
    if not places:
        return
    with suppress(HamstreamError, OSError), Target(store.path_of(group)) as parity:
        reader = Reader(parity.source, scratch, known=identity_of(group, manifest.redundancy))
        spans = [(offset, offset + manifest.extents.lengths[extent]) for extent, offset in places]
        for (extent, offset), samples in zip(places, reader.samples_within(spans), strict=True):
            if samples:  # A small file may hold no whole sector.
                yield extent, [each._replace(start=each.start - offset) for each in samples]


def has_any(path: str, samples: Sequence[Sample]) -> bool:
    """Whether the file at `path` matches at least one of these samples."""
    with suppress(OSError):
        found = take_samples(path, [(sample.start, sample.length) for sample in samples])
        return not set(found).isdisjoint(samples)
    return False
