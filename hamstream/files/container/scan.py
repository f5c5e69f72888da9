"""The first step: reads a file and its parity from the medium, once, and writes nothing."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import BinaryIO, NamedTuple

from hamstream.buffers import MIB
from hamstream.errors import FormatError
from hamstream.files.container.merge import Sources
from hamstream.files.container.reading import reader_for
from hamstream.files.names import Subject
from hamstream.files.policy.findings import Difference, Findings, Tail, Totals
from hamstream.files.policy.symptoms import Symptom, blank_bytes, examine, wrong_bytes
from hamstream.files.report import Progress
from hamstream.format import Identity, Piece, Reader, Segment
from hamstream.frame.counts import Counts
from hamstream.ranges import Ranges, Span
from hamstream.storage.access import require_unchanged
from hamstream.storage.change import windows
from hamstream.storage.compare import Comparison
from hamstream.storage.reading import Target
from hamstream.storage.spool import scratch

_MAX_PADDING = MIB
_MAX_DISPLACED = 65536
_ENDING = 16  # bytes by which a displaced end is known


class Files(NamedTuple):
    container: Target
    original: Target | None


class Scan(NamedTuple):
    identity: Identity
    findings: Findings
    container: Difference | None  # only if changes were asked for
    original: Difference | None


@contextmanager
def opened(subject: Subject) -> Iterator[Files]:
    with ExitStack() as stack:
        container = stack.enter_context(Target(subject.container))
        original = stack.enter_context(Target(subject.original)) if subject.original else None
        yield Files(container, original)


def scan(
    files: Files, progress: Progress, with_changes: bool = False, merged: Sources | None = None
) -> Scan:
    """`with_changes` also works out what a repair would write. `merged` is read in their place."""
    own = Sources(files.container.source, files.original.source if files.original else None)
    container_source, original_source, shifts = merged or own
    reader, totals = Reader(container_source, scratch, original_source), Totals()
    if files.original is None:
        reader.require_wrapped()
    elif not reader.identity.sidecar:
        raise FormatError("not a sidecar")
    container = Watch(files.container, True) if with_changes else None
    original = Watch(files.original, with_changes) if files.original else None
    for segment in reader.segments():
        totals.add(segment)
        if container:
            found_at = shifts if merged else segment.shifts
            container.expect(segment.stored, found_at, segment.clean and not merged)
        if original:
            found_at = shifts if merged else segment.original_shifts
            original.expect(segment.sound(), found_at, not (segment.damaged or merged))
            original.look_at_loss(segment)
        progress(segment.end - segment.start)
    for target in filter(None, files):
        require_unchanged(target.file, target.status)
    findings = totals.findings(reader, original_source)
    whole = not findings.lost
    return Scan(
        reader.identity,
        findings,
        container.difference(whole) if container else None,
        original.difference(whole) if original else None,
    )


def scan_stream(file: BinaryIO, progress: Progress) -> Findings:
    """For a wrapped file that may come from a pipe."""
    reader, totals = reader_for(file), Totals()
    reader.require_wrapped()
    for segment in reader.segments():
        totals.add(segment)
        progress(segment.end - segment.start)
    return totals.findings(reader)


class Watch:
    """Compares one file with the bytes that should be in it."""

    def __init__(self, target: Target, keep: bool, counting: bool = False) -> None:
        self._counting = counting
        self._target, self._source, self._keep = target, target.source, keep
        self._size = self._source.measure()
        self._comparison = Comparison(self._source, keep, self._observe)
        self._symptoms = self._loss = Symptom.NONE
        self._wrong_bytes = self._last_wrong = 0
        self._ending, self._cut_short = b"", False
        self.wrong, self.counts = Ranges(), Counts()

    def expect(self, pieces: Sequence[Piece], shifts: Sequence[int], sound: bool) -> None:
        comparison = self._comparison
        for place, right in pieces:
            # Past a loss that runs to the end of the file, nothing is added to it.
            gap = place > comparison.position and place + min(shifts) > self._size
            self._cut_short |= gap
            if self._cut_short or not right:
                continue
            if sound and len(set(shifts)) == 1 and not self._source.unreadable.spans:
                comparison.same(place, right, shifts[0])
            else:
                comparison.should_be(place, right, shifts)
            self._ending = (self._ending + bytes(right[-_ENDING:]))[-_ENDING:]

    def look_at_loss(self, segment: Segment) -> None:
        if segment.lost and segment.flipped:
            self._loss |= Symptom.FLIPS
        for span in segment.lost if segment.damaged else ():
            self._loss |= self._look_at(span, segment.original_shifts[0])

    def _look_at(self, span: Span, shift: int) -> Symptom:
        start, end = span[0] + shift, min(span[1] + shift, self._size)
        # Where a file was cut short, the row that the cut goes through tells nothing.
        if end <= start or (end < span[1] + shift and end - start < 8192):
            return Symptom.NONE
        blank = sum(blank_bytes(window) for _, window in windows(self._source, start, end))
        mostly = 2 * blank > end - start or end - start - blank < 8192 < blank
        return Symptom.BLANK if mostly else Symptom.OTHER

    def _observe(self, offset: int, found: bytes, right: bytes) -> None:
        self._last_wrong = offset + len(found)
        self.wrong.add(max(0, offset), offset + len(found))
        if self._counting:
            self.counts.add_difference(found, right)
        present = max(0, min(len(found), self._size - offset))
        found, right = found[:present], right[:present]
        self._wrong_bytes += max(1, wrong_bytes(found, right))
        if present:
            self._symptoms |= examine(offset, found, right, offset + present == self._size)

    def difference(self, whole: bool) -> Difference:
        change, status = self._comparison.change(), self._target.status
        end = max(0, min(self._size, change.new_size + self._comparison.shift))
        symptoms = self._symptoms
        if self._source.unreadable.spans:
            symptoms |= Symptom.UNREADABLE
        unmoved = all(move.new == move.old for move in change.moves)
        differs = bool(self._wrong_bytes) or not unmoved
        if (differs or not whole) and self._is_blank():
            symptoms = Symptom.BLANK
        return Difference(
            self._size,
            status.st_mtime_ns if status else 0,
            differs,
            self._wrong_bytes,
            symptoms,
            self._loss,
            self._tail(end, whole),
            end,
            change if self._keep else None,
        )

    def _is_blank(self) -> bool:
        every = windows(self._source, 0, self._size)
        return all(blank_bytes(window) == len(window) for _, window in every)

    def _tail(self, start: int, whole: bool) -> Tail:
        length = self._size - start
        if not length:
            return Tail.NOTHING
        if not whole or self._target.status is None:
            return Tail.OTHER
        ending = self._source.peek(self._size - len(self._ending), len(self._ending))
        if length <= _MAX_DISPLACED and self._last_wrong >= start > 0 and ending == self._ending:
            return Tail.DISPLACED
        if length <= _MAX_PADDING and not any(self._source.peek(start, length)):
            return Tail.PADDING
        return Tail.OTHER
