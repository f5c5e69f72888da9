"""Wrapping and unwrapping whole streams."""

from __future__ import annotations

import os
from functools import partial
from typing import BinaryIO

from hamstream.background import Background
from hamstream.buffers import MIB, cut
from hamstream.files.container.reading import reader_for
from hamstream.files.policy.findings import Totals
from hamstream.files.report import Progress, Report, no_progress, noting
from hamstream.format import (
    Encoder,
    Identity,
    Segment,
    Settings,
    Stamp,
    encoder_for,
    part_encoder_for,
)
from hamstream.storage.access import changed, require_unchanged, status_of
from hamstream.storage.output import NewFile, Output, usual_mode
from hamstream.storage.reading import FileSource, read_some
from hamstream.storage.workers import WorkerPool, worker_count

_WORTH_FORKING = 64 * MIB


def new_identity(
    settings: Settings,
    size: int | None = None,
    status: os.stat_result | None = None,
    sidecar: bool = False,
) -> Identity:
    stamp = None
    if status:
        stamp = Stamp(status.st_mode & 0o777, max(-(2**63), min(2**63 - 1, status.st_mtime_ns)))
    return settings.identity(int.from_bytes(os.urandom(8)), size, stamp, sidecar)


def encoder_into(output: Output, identity: Identity) -> Encoder:
    return encoder_for(identity, output.write, output if isinstance(output, NewFile) else None)


def encode(
    source: BinaryIO,
    output: Output,
    settings: Settings,
    progress: Progress = no_progress,
    sidecar: bool = False,
    may_fork: bool = False,
) -> int:
    """Write and commit the wrapped file or sidecar for `source`. Returns the size of the data."""
    status = status_of(source)
    # Files that the kernel makes up as they are read claim no blocks, and any size.
    blocks: int = getattr(status, "st_blocks", 1)
    size = None
    if status and (sidecar or blocks or status.st_size > MIB):
        size = status.st_size - source.tell()
    identity = new_identity(settings, size, status, sidecar)
    large = may_fork and size is not None and size >= _WORTH_FORKING
    if (
        large
        and isinstance(output, NewFile)
        and _encode_in_parts(source, output, identity, progress)
    ):
        require_unchanged(source, status)
    else:
        size = _encode_in_order(source, output, identity, status, progress)
    output.commit(status.st_mode & 0o666 if status else None, like=status)
    return size or 0


def _encode_in_parts(
    source: BinaryIO, output: NewFile, identity: Identity, progress: Progress
) -> bool:
    """Share the work among processes, if that is worth it. Says whether it was."""
    encoder = part_encoder_for(identity)
    if not (workers := worker_count(encoder.count)):
        return False

    def work(part: int) -> int:
        for place, chunk in encoder.encode(part, data):
            output.write_at(place, chunk)
        return encoder.length(part)

    with WorkerPool() as pool:
        data = pool.in_turns(FileSource(source, strict=True))
        for length in pool.run(work, encoder.count, workers):
            progress(length)
    return True


def _encode_in_order(
    source: BinaryIO,
    output: Output,
    identity: Identity,
    status: os.stat_result | None,
    progress: Progress,
) -> int:
    encoder, size = encoder_into(output, identity), identity.size
    while count := read_some(source, encoder.space()):
        if size is not None and encoder.position + count > size:
            raise changed()
        encoder.advance(count)
        progress(count)
    # Checked before the last parity leaves, so that a pipe is left visibly incomplete.
    require_unchanged(source, status)
    if size not in (None, encoder.position):
        raise changed()
    encoder.finish()
    return encoder.position


def decode(
    source: BinaryIO,
    output: Output,
    name: str,
    salvage: bool = False,
    progress: Progress = no_progress,
) -> Report:
    """Unwrap `source`. Once data is lost nothing more is written or committed, unless salvaging."""
    status = status_of(source)
    # Not to a pipe, where a thread could wait for ever and Ctrl-C with it.
    reader = reader_for(source, salvage=salvage, lasting=isinstance(output, NewFile))
    reader.require_wrapped()
    totals, writing = Totals(), Background(lambda: None, 0)
    try:
        for segment in reader.segments():
            totals.add(segment)
            writing.result()
            if salvage or not totals.lost.spans:
                behind = segment.end - segment.start if segment.lasting else 0
                writing = Background(partial(_write_sound, segment, output), behind)
            progress(segment.end - segment.start)
    finally:
        writing.result()
    report = totals.findings(reader).report(name, "repaired")
    if salvage or not report.lost_ranges:
        if (stamp := reader.identity.stamp) and reader.members == 1:
            output.commit(*stamp)
        else:
            output.commit(status.st_mode & usual_mode() if status else None)
    return noting(report, *(f"in the output, {note}" for note in output.notes))


def _write_sound(segment: Segment, output: Output) -> None:
    position = segment.start
    for start, end in (*segment.lost, (segment.end, segment.end)):
        output.write(cut(segment.data, position - segment.start, start - segment.start))
        if end > start:
            output.write_zeros(end - start)
        position = end
