"""Decodes a group that has something wrong in it, and judges each troubled file by the result."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import NamedTuple

from xxhash import xxh3_128

from hamstream.errors import DamageError, FormatError, NewerFormatError
from hamstream.files.container.merge import Sources, merge
from hamstream.files.container.watch import Watch
from hamstream.files.names import SET_FOLDER
from hamstream.files.policy.describe import describe
from hamstream.files.policy.findings import Difference, Evidence, Findings
from hamstream.files.policy.symptoms import Symptom
from hamstream.files.policy.verdict import Verdict, classify
from hamstream.files.report import Report
from hamstream.files.sets.manifest import Entry, Group
from hamstream.files.sets.pairing import Matching, Member
from hamstream.files.sets.store import Store
from hamstream.files.sets.stream import Part, Stream, Window, digest_of, path_in
from hamstream.format import Reader, Stamp
from hamstream.ranges import Ranges, Span, outside, total
from hamstream.source import Source
from hamstream.storage.change import windows
from hamstream.storage.compare import Comparison
from hamstream.storage.journal import unfinished_repair
from hamstream.storage.reading import Target
from hamstream.storage.spool import scratch

LEAST_RECOGNISABLE = 16
_WORTH_HASHING = 1 << 26


class Judgement(NamedTuple):
    report: Report
    evidence: Evidence
    verdict: Verdict
    target: Target


class Recovery(ExitStack):
    """`right` is the group's stream as it was protected, but for the ranges in `lost`.

    It is the files as they are, with patches. Those do no harm if applied twice, so it stays right
    while the files are being repaired.
    """

    def __init__(
        self,
        store: Store,
        group: Group,
        matching: Matching,
        members: Sequence[Member],
        copy: str | None,
    ) -> None:
        super().__init__()
        self._matching, self._group, self._members = matching, group, members
        self.margin, self._flipped = 0.0, False
        stream = self._stream([self._best_path(member, copy) for member in members])
        self.right: Source = stream
        self._lost = Ranges([(0, group.size)] if group.size else [])
        parity = self._open(store.path_of(group))
        self._decode(parity, stream)
        if copy and self.lost:
            theirs = self._open(Store(os.path.join(copy, SET_FOLDER)).path_of(group))
            other = self._stream([next(iter(_copies(member, copy)), None) for member in members])
            with suppress(DamageError, FormatError):
                if mine := parity or theirs:
                    merged = merge(Sources(mine, stream), container=theirs, original=other)
                    self._decode(merged.container, merged.original or stream)

    @property
    def lost(self) -> Sequence[Span]:
        return self._lost.spans

    def _open(self, path: str) -> Source | None:
        try:
            return self.enter_context(Target(path)).source
        except FileNotFoundError:
            return None

    def _best_path(self, member: Member, copy: str | None) -> str | None:
        if copy and self._matching.may_be_unsound(member):
            for path in _copies(member, copy):
                if digest_of(path) == member.entry.digest:
                    return path
        return None if member.name is None else self._matching.tree.path(member.name)

    def _stream(self, paths: Sequence[str | None]) -> Stream:
        parts, trusted = [], []
        for member, path in zip(self._members, paths, strict=True):
            entry, own = member.entry, member.name and self._matching.tree.path(member.name)
            if path is not None:
                parts.append(Part(entry.offset, entry.size, path))
                if path != own or not self._matching.may_be_unsound(member):
                    trusted.append((entry.offset, entry.offset + entry.size))
        stream = Stream(self._group.size, parts, Ranges(outside(trusted, 0, self._group.size)))
        self.callback(stream.close)
        return stream

    def _decode(self, parity: Source | None, stream: Source) -> None:
        if parity is None:
            return
        comparison, lost, margin = Comparison(stream, digest=False), Ranges(), 1.0
        try:
            reader = Reader(parity, scratch, stream)
            if (reader.identity.file_id, reader.identity.size) != self._group[:2]:
                return
            for segment in reader.segments():
                lost.extend(segment.lost)
                margin, self._flipped = (
                    min(margin, segment.margin),
                    self._flipped or segment.flipped,
                )
                for place, right in segment.sound():
                    if segment.damaged or segment.moved:
                        comparison.should_be(place, right, [0])
                    else:
                        comparison.same(place, right, 0)
        except NewerFormatError:
            raise
        except (DamageError, FormatError):
            return
        comparison.skip_to(self._group.size, 0)
        change = comparison.change()
        self.callback(change.patches.close)
        self.right, self._lost, self.margin = change.applied_to(stream), lost, round(margin, 4)

    def content(self, entry: Entry) -> Source:
        return Window(self.right, entry.offset, entry.size)

    def lost_of(self, entry: Entry) -> list[Span]:
        """The file's own digest has the last word, both ways."""
        spans = self._lost.within(entry.offset, entry.offset + entry.size)
        lost = [(start - entry.offset, end - entry.offset) for start, end in spans]
        # A sector may be lost for a neighbour's sake, or be there and have no parity to say so.
        if total(lost) <= _WORTH_HASHING:
            digest = xxh3_128()
            for _, window in windows(self.content(entry), 0, entry.size):
                digest.update(window)
            return [] if digest.digest() == entry.digest else lost or [(0, entry.size)]
        return lost

    @contextmanager
    def judge(self, member: Member, with_changes: bool = False) -> Iterator[Judgement | None]:
        """Of a file that is there and differs. None if it proves to be another file altogether."""
        assert member.name is not None
        entry, path = member.entry, self._matching.tree.path(member.name)
        with ExitStack() as stack:
            target, lost = stack.enter_context(Target(path)), self.lost_of(entry)
            watch = Watch(target, with_change=with_changes, counting=True)
            shifts = [0, target.source.measure() - entry.size]
            for start, end in outside(lost, 0, entry.size):
                for at, window in windows(self.content(entry), start, end):
                    watch.expect([(at, window)], shifts[: 1 if lost else 2], matched=False)
            if lost and self._flipped:
                watch.note_loss_to_flips()
            watch.look_at_loss(lost)
            difference = watch.difference(has_loss=bool(lost))
            if difference.change:
                stack.callback(difference.change.patches.close)
            if member.tentative and not _is_alike(member, difference, lost):
                self._matching.unpair(member)
                yield None
                return
            findings = self._findings(entry, watch, lost, total(target.source.unreadable.spans))
            interrupted = unfinished_repair(path, target.source) is not None
            evidence = Evidence(findings, difference, interrupted)
            verdict = classify(evidence)
            report = describe(path, findings, verdict)
            margin = 0.0 if lost else self.margin
            yield Judgement(report._replace(margin=margin), evidence, verdict, target)

    def _findings(self, entry: Entry, watch: Watch, lost: list[Span], unreadable: int) -> Findings:
        damaged = Ranges([*watch.wrong.spans, *lost]).spans
        stamp = Stamp(entry.mode, entry.mtime_ns)
        return Findings(
            stamp=stamp,
            size=entry.size,
            counts=watch.counts,
            lost=lost,
            damaged=damaged,
            margin=self.margin,
            unreadable=unreadable,
        )


def _is_alike(member: Member, difference: Difference, lost: list[Span]) -> bool:
    entry = member.entry
    if entry.size < LEAST_RECOGNISABLE:
        return not (difference.differs or lost) and difference.size == entry.size
    symptoms = difference.symptoms
    wrong = difference.wrong_bytes + max(total(lost), entry.size - difference.size)
    if symptoms == Symptom.BLANK or (lost and difference.size == entry.size):
        # Size and time may vouch for a ruined file, unless its name speaks against them.
        vouched = difference.mtime_ns == entry.mtime_ns and not member.exchanged
        return vouched or 4 * wrong <= entry.size
    return symptoms == Symptom.FLIPS or 4 * wrong <= entry.size


def _copies(member: Member, copy: str) -> list[str]:
    """In the other tree, the file may have its old name or its new."""
    names = dict.fromkeys(filter(None, (member.entry.name, member.name)))
    return [path for name in names if os.path.isfile(path := path_in(copy, name))]
