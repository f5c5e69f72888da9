"""Reads a wrapped file, or a file and its sidecar, from the medium. It writes nothing."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import NamedTuple

from hamstream.errors import DamageError, FileError, FormatError
from hamstream.files.container.merge import Sources, merge
from hamstream.files.container.reading import Totals
from hamstream.files.container.watch import Watch
from hamstream.files.names import Subject
from hamstream.files.policy.findings import Difference, Findings
from hamstream.files.report import Progress, no_progress
from hamstream.format import Identity, Reader, Segment
from hamstream.storage.access import require_unchanged
from hamstream.storage.reading import Target
from hamstream.storage.spool import scratch


class OpenFiles(NamedTuple):
    """A wrapped file, or a sidecar and its original, open for a scan and a repair."""

    container: Target
    original: Target | None

    @property
    def sources(self) -> Sources:
        original = self.original.source if self.original else None
        return Sources(self.container.source, original)


class Scan(NamedTuple):
    """What a scan found: the state of the data, and how each file differs from the right one."""

    files: OpenFiles
    identity: Identity
    findings: Findings
    container: Difference | None  # Only if changes were asked for.
    original: Difference | None  # None for a wrapped file.


@contextmanager
def scanned(
    subject: Subject,
    progress: Progress = no_progress,
    *,
    with_changes: bool = False,
    copy: Subject | None = None,
) -> Iterator[Scan]:
    """Scan the subject. Its files stay open, and the changes usable, until the context ends.

    `with_changes` also works out what a repair would write, if need be with help from `copy`.
    """
    with ExitStack() as stack:
        container = stack.enter_context(Target(subject.container))
        original = stack.enter_context(Target(subject.original)) if subject.original else None
        scan = _scan(OpenFiles(container, original), progress, with_changes=with_changes)
        if copy and scan.findings.lost:
            scan = _with_copy(scan, copy, stack)
        for difference in (scan.container, scan.original):
            if difference and difference.change:
                stack.callback(difference.change.patches.close)
        yield scan


def _with_copy(scan: Scan, copy: Subject, stack: ExitStack) -> Scan:
    """Scan again with the copy's help. The findings stay, except for what is still lost."""
    original = None
    container = None
    if copy.original:
        original = stack.enter_context(Target(copy.original)).source
    if original is None or os.path.exists(copy.container):
        container = stack.enter_context(Target(copy.container)).source
    try:
        merged = merge(scan.files.sources, container=container, original=original)
        better = _scan(scan.files, no_progress, with_changes=True, merged=merged)
    except (DamageError, FormatError) as error:
        raise FileError(f"{copy.path} is of no use as a copy: {error}") from None
    findings = replace(scan.findings, lost=better.findings.lost, size=better.findings.size)
    return better._replace(findings=findings)


def _scan(
    files: OpenFiles, progress: Progress, *, with_changes: bool, merged: Sources | None = None
) -> Scan:
    """Decode the files, and compare them with the result.

    If `merged` is given, that is decoded in their place.
    """
    sources = merged or files.sources
    reader = Reader(sources.container, scratch, sources.original)
    if files.original is None:
        reader.require_wrapped()
    elif not reader.identity.sidecar:
        raise FormatError("not a sidecar")

    totals = Totals()
    container = Watch(files.container, with_change=True) if with_changes else None
    original = Watch(files.original, with_change=with_changes) if files.original else None
    for segment in reader.segments():
        totals.add(segment)
        if container:
            _watch_container(container, segment, merged)
        if original:
            _watch_original(original, segment, merged)
        progress(segment.end - segment.start)
    for target in filter(None, files):
        require_unchanged(target.file, target.status)

    findings = totals.findings(reader, sources.original)
    has_loss = bool(findings.lost)
    return Scan(
        files,
        reader.identity,
        findings,
        container=container.difference(has_loss=has_loss) if container else None,
        original=original.difference(has_loss=has_loss) if original else None,
    )


def _watch_container(watch: Watch, segment: Segment, merged: Sources | None) -> None:
    if merged:
        watch.expect(segment.stored, merged.shifts, matched=False)
    else:
        watch.expect(segment.stored, segment.shifts, matched=segment.clean)


def _watch_original(watch: Watch, segment: Segment, merged: Sources | None) -> None:
    if merged:
        watch.expect(segment.intact_pieces(), merged.shifts, matched=False)
    else:
        watch.expect(segment.intact_pieces(), segment.original_shifts, matched=not segment.damaged)
    if segment.lost and segment.flipped:
        watch.note_loss_to_flips()
    # Without damage, it is only the parity that is gone.
    if segment.damaged:
        watch.look_at_loss(segment.lost, shift=segment.original_shifts[0])
