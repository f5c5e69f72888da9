"""Compares one file with the bytes that should be in it, and notes how they differ."""

from __future__ import annotations

from collections.abc import Sequence

from hamstream.buffers import MIB
from hamstream.files.policy.findings import Difference, Tail
from hamstream.files.policy.symptoms import Symptom, blank_bytes, symptoms_of, wrong_bytes
from hamstream.format import Piece
from hamstream.frame.counts import Counts
from hamstream.ranges import Ranges, Span
from hamstream.storage.change import windows
from hamstream.storage.compare import Comparison
from hamstream.storage.reading import SECTOR, Target

# Tapes and `dd conv=sync` pad to a block, and blocks are no larger than this.
_MAX_PADDING = MIB
# A slip inserts no more than this. A longer tail is kept, as somebody may have appended it.
_MAX_DISPLACED = 65536
# A displaced end is known by this many of its last bytes, too many to match by chance.
_ENDING_SIZE = 16
# A loss is rounded out to whole sectors, so it can have one that tells nothing at each end.
_EDGES_OF_LOSS = 2 * SECTOR


class Watch:
    """Compares one file with its right bytes, as a decoder gives them.

    Tell it those bytes in order with `expect`, and then ask for the `difference`.
    """

    def __init__(self, target: Target, *, with_change: bool, counting: bool = False) -> None:
        """`with_change` also works out the repair. `counting` counts the wrong bits."""
        self.wrong = Ranges()
        self.counts = Counts()
        self._target = target
        self._source = target.source
        self._size = self._source.measure()
        self._with_change = with_change
        self._counting = counting
        self._comparison = Comparison(self._source, keep=with_change, observe=self._observe)
        self._known_symptoms = Symptom.NONE
        self._lost_symptoms = Symptom.NONE
        self._wrong_bytes = 0
        self._end_of_last_wrong = 0
        self._right_ending = b""
        self._is_cut_short = False

    def expect(self, pieces: Sequence[Piece], shifts: Sequence[int], *, matched: bool) -> None:
        """Compare the file with these right bytes, which may lie at any of the `shifts`.

        `matched` says that a digest has already shown the file to hold them.
        """
        comparison = self._comparison
        for place, right in pieces:
            # Past a loss that runs to the end of the file, nothing is added to it.
            if place > comparison.position and place + min(shifts) > self._size:
                self._is_cut_short = True
            if self._is_cut_short or not right:
                continue
            if matched and len(set(shifts)) == 1 and not self._source.unreadable.spans:
                comparison.same(place, right, shifts[0])
            else:
                comparison.should_be(place, right, shifts)
            ending = self._right_ending + bytes(right[-_ENDING_SIZE:])
            self._right_ending = ending[-_ENDING_SIZE:]

    def look_at_loss(self, lost: Sequence[Span], *, shift: int = 0) -> None:
        """Note what the lost spans look like. Their right bytes are unknown, but blanks show."""
        for start, end in lost:
            self._lost_symptoms |= self._symptom_of_loss(start + shift, end + shift)

    def note_loss_to_flips(self) -> None:
        """Note that the decoder has put a loss down to too many flipped bits."""
        self._lost_symptoms |= Symptom.FLIPS

    def difference(self, *, has_loss: bool) -> Difference:
        change = self._comparison.change()
        status = self._target.status
        has_moves = any(move.new != move.old for move in change.moves)
        differs = self._wrong_bytes > 0 or has_moves

        symptoms = self._known_symptoms
        if self._source.unreadable.spans:
            symptoms |= Symptom.UNREADABLE
        if (differs or has_loss) and self._is_blank():
            symptoms = Symptom.BLANK

        tail_start = max(0, min(self._size, change.new_size + self._comparison.shift))
        return Difference(
            size=self._size,
            mtime_ns=status.st_mtime_ns if status else 0,
            differs=differs,
            wrong_bytes=self._wrong_bytes,
            known_symptoms=symptoms,
            lost_symptoms=self._lost_symptoms,
            tail=self._tail(tail_start, has_loss=has_loss),
            tail_start=tail_start,
            change=change if self._with_change else None,
        )

    def _observe(self, offset: int, found: bytes, right: bytes) -> None:
        """Take note of a run of wrong bytes, which may reach past the end of the file."""
        end = offset + len(found)
        self._end_of_last_wrong = end
        self.wrong.add(max(0, offset), end)
        if self._counting:
            self.counts.add_difference(found, right)
        present = max(0, min(len(found), self._size - offset))
        found = found[:present]
        right = right[:present]
        self._wrong_bytes += max(1, wrong_bytes(found, right))
        if present:
            at_end = offset + present == self._size
            self._known_symptoms |= symptoms_of(found, right, offset=offset, at_end=at_end)

    def _symptom_of_loss(self, start: int, end: int) -> Symptom:
        is_cut = end > self._size
        end = min(end, self._size)
        size = end - start
        if size <= 0 or (is_cut and size < _EDGES_OF_LOSS):
            return Symptom.NONE
        blank = sum(blank_bytes(window) for _, window in windows(self._source, start, end))
        is_mostly_blank = blank > size / 2
        is_blank_between_edges = size - blank < _EDGES_OF_LOSS < blank
        return Symptom.BLANK if is_mostly_blank or is_blank_between_edges else Symptom.OTHER

    def _is_blank(self) -> bool:
        whole_file = windows(self._source, 0, self._size)
        return all(blank_bytes(window) == len(window) for _, window in whole_file)

    def _tail(self, start: int, *, has_loss: bool) -> Tail:
        """What the bytes from `start` to the end of the file are."""
        size = self._size - start
        is_device = self._target.status is None
        if not size:
            return Tail.NOTHING
        if has_loss or is_device:
            return Tail.OTHER
        ending = self._source.peek(self._size - len(self._right_ending), len(self._right_ending))
        follows_damage = 0 < start <= self._end_of_last_wrong
        if size <= _MAX_DISPLACED and follows_damage and ending == self._right_ending:
            return Tail.DISPLACED
        if size <= _MAX_PADDING and not any(self._source.peek(start, size)):
            return Tail.PADDING
        return Tail.OTHER
