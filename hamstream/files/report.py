"""What a file operation found."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, TypeAlias

from hamstream.errors import DamageError, explain
from hamstream.ranges import Span, total

Status: TypeAlias = Literal[
    "clean", "repairable", "repaired", "lost", "modified", "unprotected", "protected", "error"
]

# More would not fit on a line. The report has them all.
_RANGES_NAMED = 3

Progress: TypeAlias = Callable[[int], None]
"""Told how many more bytes have been processed."""


def no_progress(count: int) -> None:
    pass


class Report(NamedTuple):
    """The outcome for one file or folder. Ranges are (start, end) offsets in the original data.

    Read its fields by name: later releases may add more.
    """

    path: str
    status: Status
    corrected_bits: int = 0
    double_errors: int = 0
    rebuilt_rows: int = 0
    lost_ranges: Sequence[Span] = ()
    damaged_ranges: Sequence[Span] = ()
    """Data that was wrong as read, whether it could be put right or not."""
    size: int | None = None
    extra_bytes: int = 0
    """Bytes after the end of a wrapped file."""
    margin: float = 1.0
    """The share of the correcting power that is left where damage is worst: 1 is untouched."""
    message: str = ""
    written_bytes: int = 0
    """How much a repair wrote, to the file and its sidecar."""
    looks_like_rot: bool = False
    """The change is one that a failing medium would make: `modified`, or forced in by `protect`."""
    renamed_from: str | None = None
    missing: bool = False
    """The file is gone, and only its parity is left."""
    files: Sequence[Report] = ()
    """Of a folder: the files in it of which there is something to say."""


def noting(report: Report, *notes: str) -> Report:
    """The report with these notes added to its message. Empty ones are left out."""
    return report._replace(message="; ".join(filter(None, (report.message, *notes))))


def failure(path: str, error: BaseException) -> Report:
    """The report on a file for which the work ended in this error."""
    if isinstance(error, DamageError):
        return Report(path, "lost", lost_ranges=error.lost_ranges, margin=0.0, message=str(error))
    return Report(path, "error", message=explain(error, path))


def is_routine(report: Report) -> bool:
    """Whether there is nothing to say of this file."""
    is_well = report.status in ("clean", "protected")
    return is_well and not (report.extra_bytes or report.renamed_from or report.looks_like_rot)


def describe_ranges(spans: Sequence[Span]) -> str:
    """For example "bytes 1,048,576 to 2,097,152"."""
    named = [f"{start:,} to {end:,}" for start, end in spans[:_RANGES_NAMED]]
    if len(spans) > _RANGES_NAMED:
        named.append(f"{len(spans) - _RANGES_NAMED:,} more ranges")
    return f"bytes {' and '.join(named)}"


def describe_loss(spans: Sequence[Span]) -> str:
    in_all = f" ({total(spans):,} bytes in all)" if len(spans) > 1 else ""
    return f"{describe_ranges(spans)} are lost{in_all}"
