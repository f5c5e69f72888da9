"""Tells apart missing files that have one size and time, by samples of their content.

A file that was renamed and has rotted no longer has its digest. But its group's sidecar has a check
for each sector of the stream, and most of those still hold.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress

from hamstream.errors import HamstreamError
from hamstream.files.container.reading import take_samples
from hamstream.files.sets.manifest import Group
from hamstream.files.sets.pairing import Member
from hamstream.files.sets.store import SetStore, identity_of
from hamstream.format import Reader, Sample
from hamstream.storage.reading import Target
from hamstream.storage.spool import scratch


def samples_of(
    members: Sequence[Member], group: Group, store: SetStore, redundancy: float
) -> Iterator[tuple[Member, list[Sample]]]:
    """For members of this group, in order. Each sample's start is its place in the file."""
    with suppress(HamstreamError, OSError), Target(store.path_of(group)) as parity:
        reader = Reader(parity.source, scratch, known=identity_of(group, redundancy))
        spans = [(member.entry.offset, member.entry.end) for member in members]
        for member, samples in zip(members, reader.samples_within(spans), strict=True):
            offset = member.entry.offset
            if samples:  # A small file may hold no whole sector.
                yield member, [each._replace(start=each.start - offset) for each in samples]


def has_any(path: str, samples: Sequence[Sample]) -> bool:
    with suppress(OSError):
        found = take_samples(path, [(sample.start, sample.length) for sample in samples])
        return not set(found).isdisjoint(samples)
    return False
