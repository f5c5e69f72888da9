"""What a scan found: facts, with no judgement of what to do about them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

from hamstream.files.policy.symptoms import Symptom
from hamstream.files.report import Report, Status, describe_loss
from hamstream.format import Reader, Segment, Stamp
from hamstream.frame.counts import Counts
from hamstream.ranges import Ranges, Span, total
from hamstream.source import Source
from hamstream.storage.change import Change


@dataclass(frozen=True)
class Findings:
    """Of a container, together with its original if it has one."""

    stamp: Stamp | None
    size: int | None  # of the data
    counts: Counts
    lost: Sequence[Span]
    damaged: Sequence[Span]
    margin: float
    clean: bool
    moved: bool
    unreadable: int
    lead: int  # bytes before a wrapped file
    extra: int  # and after it

    def report(self, path: str, mended: Status) -> Report:
        """`mended` is the status for damage that is all within reach."""
        notes = [
            self.lost and describe_loss(self.lost),
            self.lost and self.size is None and "its end is missing, so more may have followed",
            self.moved and "bytes were lost or inserted",
            self.unreadable and f"{self.unreadable:,} bytes could not be read",
            self.extra and f"{self.extra:,} extra bytes follow its end",
        ]
        return Report(
            path,
            "lost" if self.lost else "clean" if self.clean else mended,
            self.counts.corrected_bits,
            self.counts.double_errors,
            self.counts.rebuilt_rows,
            self.lost,
            self.damaged,
            self.size,
            self.extra,
            round(self.margin, 4),
            "; ".join(note for note in notes if isinstance(note, str)),
        )


class Totals:
    """Adds segments up into findings."""

    def __init__(self) -> None:
        self.counts, self.lost, self.damaged = Counts(), Ranges(), Ranges()
        self._margin, self._clean, self._moved = 1.0, True, False

    def add(self, segment: Segment) -> None:
        self.counts.add(segment.counts)
        self.lost.extend(segment.lost)
        self.damaged.extend(segment.damaged)
        self._margin = min(self._margin, segment.margin)
        self._clean &= segment.clean and not segment.moved
        self._moved |= segment.moved

    def findings(self, reader: Reader, original: Source | None = None) -> Findings:
        sources = filter(None, (reader.source, original))
        return Findings(
            reader.identity.stamp,
            reader.size,
            self.counts,
            self.lost.spans,
            self.damaged.spans,
            self._margin,
            self._clean,
            self._moved,
            sum(total(source.unreadable.spans) for source in sources),
            reader.lead,
            reader.extra,
        )


class Tail(Enum):
    """What lies in a file after the last byte that should be there."""

    NOTHING = auto()
    PADDING = auto()  # a few zeros, as a tape leaves
    DISPLACED = auto()  # its own last bytes, pushed on by an insertion just before them
    OTHER = auto()


@dataclass(frozen=True)
class Difference:
    """How one file differs from what it should be."""

    size: int
    mtime_ns: int
    differs: bool  # before its tail
    wrong_bytes: int  # of those whose right value is known
    symptoms: Symptom  # likewise
    loss: Symptom  # of the bytes that cannot be had
    tail: Tail
    tail_start: int
    change: Change | None  # which mends all that is confirmed, and cuts off the tail
