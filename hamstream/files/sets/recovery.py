"""Decodes a group that has something wrong in it, and compares its files with the result."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import NamedTuple

from xxhash import xxh3_128

from hamstream.buffers import MIB
from hamstream.errors import DamageError
from hamstream.files.container.merge import Sources, merge
from hamstream.files.container.watch import Watch
from hamstream.files.policy.findings import MARGIN_DIGITS, Evidence, Findings
from hamstream.files.sets.manifest import Entry
from hamstream.files.sets.stream import GroupStream, Part, Window
from hamstream.format import Identity, Stamp
from hamstream.ranges import Ranges, Span, outside, total
from hamstream.source import Source
from hamstream.storage.change import windows
from hamstream.storage.compare import Comparison
from hamstream.storage.journal import unfinished_repair
from hamstream.storage.reading import Target

# With more than this lost, a file is not right by luck, and hashing it would only take time.
_MAX_LOSS_TO_HASH = 64 * MIB


class Material(NamedTuple):
    """One copy of a group: the path of its sidecar, and the files for its stream."""

    parity: str | None
    parts: Sequence[Part]


class Recovery(ExitStack):
    """`right` is the group's stream as it was protected, but for the ranges in `lost`.

    It is the files as they are, with patches. Those do no harm if applied twice, so it stays right
    while the files are being repaired.
    """

    def __init__(self, identity: Identity, first: Material, second: Material | None) -> None:
        """`second` is used for whatever the first leaves lost."""
        super().__init__()
        self._identity = identity
        self._size = identity.size or 0
        self._lost = Ranges([(0, self._size)] if self._size else [])
        self._was_lost_to_flips = False
        self.margin = 0.0
        stream = self._open_stream(first)
        self.right: Source = stream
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

    def content_of(self, entry: Entry) -> Source:
        return Window(self.right, entry.offset, entry.size)

    def lost_of(self, entry: Entry) -> list[Span]:
        """The file's own digest has the last word, both ways.

        A sector may be lost for a neighbour's sake, or be right and have no parity to say so.
        """
        in_stream = self._lost.within(entry.offset, entry.end)
        lost = [(start - entry.offset, end - entry.offset) for start, end in in_stream]
        if total(lost) > _MAX_LOSS_TO_HASH:
            return lost
        digest = xxh3_128()
        for _, window in windows(self.content_of(entry), 0, entry.size):
            digest.update(window)
        if digest.digest() == entry.digest:
            return []
        return lost or [(0, entry.size)]

    @contextmanager
    def compared(
        self, entry: Entry, path: str, *, with_change: bool = False
    ) -> Iterator[tuple[Evidence, Target]]:
        """The evidence on the file at `path`, which stays open until the context ends."""
        with ExitStack() as stack:
            target = stack.enter_context(Target(path))
            lost = self.lost_of(entry)
            watch = self._watch(entry, target, lost, with_change)
            difference = watch.difference(has_loss=bool(lost))
            if difference.change:
                stack.callback(difference.change.patches.close)
            findings = Findings(
                stamp=Stamp(entry.mode, entry.mtime_ns),
                size=entry.size,
                counts=watch.counts,
                lost=lost,
                damaged=Ranges([*watch.wrong.spans, *lost]).spans,
                margin=0.0 if lost else self.margin,
                unreadable=total(target.source.unreadable.spans),
            )
            interrupted = unfinished_repair(path, target.source) is not None
            yield Evidence(findings, difference, interrupted), target

    def evidence_on(self, entry: Entry, path: str) -> Evidence:
        with self.compared(entry, path) as (evidence, _):
            return evidence

    def _watch(self, entry: Entry, target: Target, lost: list[Span], with_change: bool) -> Watch:
        watch = Watch(target, with_change=with_change, counting=True)
        # After an insertion or a deletion, the rest of the file lies against its end.
        shifts = [0] if lost else [0, target.source.measure() - entry.size]
        for start, end in outside(lost, 0, entry.size):
            for place, window in windows(self.content_of(entry), start, end):
                watch.expect([(place, window)], shifts, matched=False)
        if lost and self._was_lost_to_flips:
            watch.note_loss_to_flips()
        watch.look_at_loss(lost)
        return watch

    def _open_stream(self, material: Material) -> GroupStream:
        stream = GroupStream(self._size, material.parts)
        self.callback(stream.close)
        return stream

    def _open_parity(self, material: Material) -> Source | None:
        if material.parity is None:
            return None
        try:
            return self.enter_context(Target(material.parity)).source
        except FileNotFoundError:
            return None

    def _decode_with(self, second: Material, parity: Source | None, stream: Source) -> None:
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
            self._was_lost_to_flips |= segment.flipped
            for place, right in segment.sound():
                if segment.damaged or segment.moved:
                    comparison.should_be(place, right, shifts=[0])
                else:
                    comparison.same(place, right, shift=0)
        comparison.skip_to(self._size, next_shift=0)
        change = comparison.change()
        self.callback(change.patches.close)
        self.right = change.applied_to(stream)
        self._lost = lost
        self.margin = round(margin, MARGIN_DIGITS)
