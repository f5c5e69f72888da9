"""What was found on the disk: facts, with no judgement of what to do about them.

Wrapped files, sidecars and sets are read in different ways, but all are described in these terms.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from hamstream.files.policy.symptoms import Symptom
from hamstream.files.report import Report, Status, describe_loss
from hamstream.format import Stamp
from hamstream.frame.counts import Counts
from hamstream.ranges import Span
from hamstream.storage.change import Change

# A margin is an estimate, and further digits would be noise.
MARGIN_DIGITS = 4


@dataclass(frozen=True, kw_only=True)
class Findings:
    """What the parity says of some data."""

    stamp: Stamp | None
    size: int | None  # Of the data as it was protected.
    counts: Counts
    lost: Sequence[Span]
    damaged: Sequence[Span]
    margin: float
    clean: bool = False  # Neither the data nor the parity has a wrong byte.
    moved: bool = False  # Bytes were lost or inserted.
    unreadable: int = 0  # Bytes in bad sectors.
    lead: int = 0  # Bytes before a wrapped file.
    extra: int = 0  # Bytes after it.

    def report(self, path: str, *, if_damaged: Status = "repairable") -> Report:
        """Put these findings into a report. `if_damaged` is the status if all can be repaired."""
        status = if_damaged
        if self.lost:
            status = "lost"
        elif self.clean:
            status = "clean"
        return Report(
            path,
            status,
            corrected_bits=self.counts.corrected_bits,
            double_errors=self.counts.double_errors,
            rebuilt_rows=self.counts.rebuilt_rows,
            lost_ranges=self.lost,
            damaged_ranges=self.damaged,
            size=self.size,
            extra_bytes=self.extra,
            margin=round(self.margin, MARGIN_DIGITS),
            message="; ".join(self._notes()),
        )

    def _notes(self) -> list[str]:
        notes = []
        if self.lost:
            notes.append(describe_loss(self.lost))
        if self.lost and self.size is None:
            notes.append("its end is missing, so more may have followed")
        if self.moved:
            notes.append("bytes were lost or inserted")
        if self.unreadable:
            notes.append(f"{self.unreadable:,} bytes could not be read")
        if self.extra:
            notes.append(f"{self.extra:,} extra bytes follow its end")
        return notes


class Tail(Enum):
    """What lies in a file after the last byte that should be there."""

    NOTHING = auto()
    PADDING = auto()  # A few zeros, as a tape leaves.
    DISPLACED = auto()  # Its own last bytes, pushed on by an insertion just before them.
    OTHER = auto()


@dataclass(frozen=True, kw_only=True)
class Difference:
    """How one file differs from what it should be."""

    size: int
    mtime_ns: int
    differs: bool  # Something is wrong before its tail.
    wrong_bytes: int  # Among those whose right value is known.
    known_symptoms: Symptom  # Of those same bytes.
    lost_symptoms: Symptom  # Of the bytes whose right value cannot be had.
    tail: Tail
    tail_start: int
    change: Change | None  # It repairs all that is confirmed, and cuts off the tail.

    @property
    def symptoms(self) -> Symptom:
        return self.known_symptoms | self.lost_symptoms


class Evidence(NamedTuple):
    """All that is known of a file that has a sidecar, or is in a set."""

    findings: Findings
    difference: Difference
    interrupted: bool = False  # A repair that was cut short accounts for the file as it is.

    @property
    def is_intact(self) -> bool:
        if self.findings.damaged or self.difference.differs:
            return False
        return self.difference.size == self.findings.size
