"""Reads a wrapped file from end to end. It may come from a pipe."""

from __future__ import annotations

import os
from functools import partial
from typing import BinaryIO

from hamstream.background import Background
from hamstream.buffers import cut
from hamstream.errors import DamageError, FormatError
from hamstream.files.container.reading import Totals, reader_for
from hamstream.files.names import SUFFIX
from hamstream.files.report import Progress, Report, no_progress, noting
from hamstream.format import Reader, Segment
from hamstream.storage.access import open_regular, status_of
from hamstream.storage.output import NewFile, Output, usual_mode


def is_wrapped(path: str) -> bool:
    """Whether this is named as a wrapped file and is one, however damaged."""
    if not path.endswith(SUFFIX):
        return False
    try:
        with open_regular(path) as file:
            reader_for(file).require_wrapped()
    except FormatError:
        return False
    except DamageError:
        return os.path.getsize(path) > 0
    return True


def verify_stream(source: BinaryIO, name: str, progress: Progress) -> Report:
    """Check a wrapped file, and write nothing. `name` is for the report."""
    reader = reader_for(source)
    reader.require_wrapped()
    totals = Totals()
    for segment in reader.segments():
        totals.add(segment)
        progress(segment.end - segment.start)
    return totals.findings(reader).report(name)


def decode(
    source: BinaryIO,
    output: Output,
    name: str,
    *,
    salvage: bool = False,
    progress: Progress = no_progress,
) -> Report:
    """Unwrap `source`. Once data is lost nothing more is written or committed, unless salvaging."""
    status = status_of(source)
    # A thread writes behind the reader, but not to a pipe: there it could wait for ever.
    reader = reader_for(source, salvage=salvage, lasting=isinstance(output, NewFile))
    reader.require_wrapped()
    totals = Totals()
    writing = Background(lambda: None, size=0)  # With a size of 0, it is done in this thread.
    try:
        for segment in reader.segments():
            size = segment.end - segment.start
            totals.add(segment)
            writing.result()
            if salvage or not totals.lost.spans:
                write = partial(_write_with_gaps, segment, output)
                writing = Background(write, size=size if segment.lasting else 0)
            progress(size)
    finally:
        writing.result()
    report = totals.findings(reader).report(name, if_damaged="repaired")
    if salvage or not report.lost_ranges:
        _commit(output, reader, status)
    return noting(report, *(f"in the output, {note}" for note in output.notes))


def _write_with_gaps(segment: Segment, output: Output) -> None:
    """Write the segment's data, with zeros for what is lost."""

    def write_data(start: int, end: int) -> None:
        output.write(cut(segment.data, start - segment.start, end - segment.start))

    position = segment.start
    for gap_start, gap_end in segment.lost:
        write_data(position, gap_start)
        if gap_end > gap_start:
            output.write_zeros(gap_end - gap_start)
        position = gap_end
    write_data(position, segment.end)


def _commit(output: Output, reader: Reader, wrapped: os.stat_result | None) -> None:
    """Complete the output, with the original's mode and time if those are known."""
    stamp = reader.identity.stamp
    if stamp and reader.members == 1:
        output.commit(stamp.mode, stamp.mtime_ns)
    elif wrapped:
        output.commit(wrapped.st_mode & usual_mode())
    else:
        output.commit()
