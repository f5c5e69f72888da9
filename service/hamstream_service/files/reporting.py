"""Reports as lines for people, as JSON, and as a map."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from hamstream.buffers import ceiling
from hamstream.files import Report, Scrubbed, Strength
from hamstream_service.text import plain, print_json
from hamstream_service.units import count_of, format_size

# With the offsets beside it, a map fits in 80 columns and a third of a screen.
_MAP_WIDTH = 64
_MAP_LINES = 8
_SMALLEST_CELL = 4096  # One sector of a disk.
_EPOCH = datetime.fromtimestamp(0, UTC)


def fields_of(report: Report) -> dict[str, object]:
    fields = report._asdict()
    # Thousands of ranges, for a file with scattered flips; and each file has a line of its own.
    del fields["damaged_ranges"], fields["files"]
    return fields


def print_report(report: Report) -> None:
    print_json(fields_of(report))


def line(report: Report) -> str:
    """The report in one line: the path, the status, and what there is to add."""
    facts = []
    if report.status in ("repairable", "repaired"):
        facts.append(_corrections(report))
        if report.margin < 1:
            facts.append(_margin_left(report))
    elif report.status == "modified" and 0 < report.margin < 1:
        facts.append(_margin_left(report))
    facts.append(report.message)
    details = "; ".join(fact for fact in facts if fact)
    if report.status == "error":
        return f"{report.path}: {details}"
    if details:
        return f"{report.path}: {report.status}: {details}"
    return f"{report.path}: {report.status}"


def _corrections(report: Report) -> str:
    is_done = report.status == "repaired"
    counts = [
        (report.corrected_bits, "bit", "corrected" if is_done else "to correct"),
        (report.double_errors, "double error", "among them"),
        (report.rebuilt_rows, "sector", "rebuilt" if is_done else "to rebuild"),
    ]
    return ", ".join(f"{count_of(count, noun)} {what}" for count, noun, what in counts if count)


def _margin_left(report: Report) -> str:
    return f"{int(100 * report.margin)}% of the margin left"


def any_part(size: int) -> str:
    return f"any one file or folder of up to {format_size(size, at_most=True)}"


def strength_line(strength: Strength) -> str:
    text = f"its set has {int(100 * strength.margin)}% of its margin left"
    if strength.has_lost_files:
        text += ", for the files that are not lost"
    if strength.survives:
        text += f": enough for {any_part(strength.survives)}"
    return text


def what_rebuild_gains(strength: Strength) -> str:
    if strength.survives < strength.promised:
        return f"`{strength.rebuild}` would make sure of {any_part(strength.promised)}"
    return f"`{strength.rebuild}` would keep it this strong however the tree grows"


def scrub_line(scrubbed: Scrubbed) -> str:
    text = f"{scrubbed.share:.0%} of its set was checked"
    if scrubbed.oldest_check_ns is None:
        return f"{text}; some of the rest has yet to be scrubbed"
    return f"{text}; all of it has been checked since {local_time(scrubbed.oldest_check_ns)}"


def iso_time(time_ns: int) -> str:
    return _moment(time_ns).isoformat(timespec="milliseconds")


def local_time(time_ns: int) -> str:
    moment = _moment(time_ns)
    with suppress(OSError, OverflowError):  # Some systems know no time zone before 1970.
        moment = moment.astimezone()
    return f"{moment:%Y-%m-%d %H:%M}"


def _moment(time_ns: int) -> datetime:
    return _EPOCH + timedelta(microseconds=time_ns // 1000)


def damage_map(report: Report) -> str:
    size = report.size or max((end for _, end in report.lost_ranges), default=0)
    cell = _SMALLEST_CELL
    while cell * _MAP_WIDTH * _MAP_LINES < size:
        cell *= 2
    cells = ["."] * ceiling(size, cell)
    _mark(cells, cell, report.damaged_ranges, "+")
    _mark(cells, cell, report.lost_ranges, "X")
    kind = "changed" if report.status == "modified" else "repairable"
    lines = [f"{plain(report.path)}: each mark is {format_size(cell)} (. intact, + {kind}, X lost)"]
    for at in range(0, len(cells), _MAP_WIDTH):
        lines.append(f"{format_size(at * cell):>12}  {''.join(cells[at : at + _MAP_WIDTH])}")
    return "\n".join(lines)


def _mark(cells: list[str], cell: int, spans: Sequence[tuple[int, int]], mark: str) -> None:
    for start, end in spans:
        for index in range(start // cell, min(len(cells), ceiling(end, cell))):
            cells[index] = mark
