"""Writes the wrapped file or the sidecar for a stream."""

from __future__ import annotations

import os
from typing import BinaryIO

from hamstream.buffers import MIB
from hamstream.files.report import Progress, no_progress
from hamstream.format import Encoder, Identity, Settings, Stamp, encoder_for, part_encoder_for
from hamstream.modes import PERMISSION_BITS, READ_WRITE_BITS
from hamstream.storage.access import changed, require_unchanged, status_of
from hamstream.storage.output import NewFile, Output
from hamstream.storage.reading import FileSource, read_some
from hamstream.storage.workers import WorkerPool, worker_count

# A smaller file is encoded in less time than starting processes would save.
_WORTH_FORKING = 64 * MIB
# Files in /proc and /sys claim a size of nothing or of a page. This is well above either.
_MAX_MADE_UP_SIZE = MIB
# The formats keep a time in 64 signed bits, which some file systems exceed.
_EARLIEST_NS = -(2**63)
_LATEST_NS = 2**63 - 1
_FILE_ID_BYTES = 8


def time_of(status: os.stat_result) -> int:
    """The modification time, as it is recorded."""
    return max(_EARLIEST_NS, min(_LATEST_NS, status.st_mtime_ns))


def new_file_id() -> int:
    return int.from_bytes(os.urandom(_FILE_ID_BYTES))


def encoder_into(output: Output, identity: Identity) -> Encoder:
    """An encoder that writes to `output`. In a new file it may also go back, and read."""
    store = output if isinstance(output, NewFile) else None
    return encoder_for(identity, output.write, store)


def encode(
    source: BinaryIO,
    output: Output,
    settings: Settings,
    progress: Progress = no_progress,
    *,
    sidecar: bool = False,
    may_fork: bool = False,
) -> int:
    """Write and commit the container for `source`. Returns the size of the data."""
    status = status_of(source)
    size = None
    if status and (sidecar or _has_true_size(status)):
        size = status.st_size - source.tell()
    stamp = Stamp(status.st_mode & PERMISSION_BITS, time_of(status)) if status else None
    identity = settings.identity(new_file_id(), size, stamp, sidecar=sidecar)

    workers = _worker_count(identity) if may_fork else 0
    if workers and size is not None and isinstance(output, NewFile):
        _encode_in_parts(source, output, identity, workers, progress)
        require_unchanged(source, status)
    else:
        size = _encode_in_order(source, output, identity, status, progress)
    mode = status.st_mode & READ_WRITE_BITS if status else None
    output.commit(mode, like=status)
    return size


def _has_true_size(status: os.stat_result) -> bool:
    """Whether the file will give as many bytes as its status says.

    Files that the kernel makes up as they are read claim no blocks, and any small size. A large
    file with no blocks is just sparse.
    """
    blocks: int = getattr(status, "st_blocks", 1)
    return blocks > 0 or status.st_size > _MAX_MADE_UP_SIZE


def _worker_count(identity: Identity) -> int:
    if identity.size is None or identity.size < _WORTH_FORKING:
        return 0
    return worker_count(part_encoder_for(identity).count)


def _encode_in_parts(
    source: BinaryIO, output: NewFile, identity: Identity, workers: int, progress: Progress
) -> None:
    """Have several processes encode the file, each writing its parts in their places."""
    encoder = part_encoder_for(identity)
    with WorkerPool() as pool:
        data = pool.in_turns(FileSource(source, strict=True))

        def encode_part(part: int) -> int:
            for place, chunk in encoder.encode(part, data):
                output.write_at(place, chunk)
            return encoder.length(part)

        for length in pool.run(encode_part, encoder.count, workers):
            progress(length)


def _encode_in_order(
    source: BinaryIO,
    output: Output,
    identity: Identity,
    status: os.stat_result | None,
    progress: Progress,
) -> int:
    """Encode from start to end in this process. Returns the size of the data."""
    encoder = encoder_into(output, identity)
    size = identity.size
    while count := read_some(source, encoder.space()):
        if size is not None and encoder.position + count > size:
            raise changed()
        encoder.advance(count)
        progress(count)
    # This is checked before the last parity leaves, so that a pipe is left visibly incomplete.
    require_unchanged(source, status)
    if size is not None and size != encoder.position:
        raise changed()
    encoder.finish()
    return encoder.position
