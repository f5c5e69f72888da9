"""Hashes files as the medium has them, and not as the system's cache does.

A digest is empty if the file is gone or has a bad sector. Only a refusal to open it is raised.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import BinaryIO

from hamstream.buffers import MIB
from hamstream.files.report import Progress, no_progress
from hamstream.files.sets.extents import UNCUT, FileHasher
from hamstream.storage.access import drop_cache, open_regular, read_ahead, release_cache

# Each read allocates this much, however small the file, and larger reads are no faster.
_READ_SIZE = 128 * 1024
# The cache is given back this much at a time, which takes no time that can be measured.
_RELEASE_SIZE = 16 * MIB


def digest_of(path: str, extent_size: int = UNCUT, progress: Progress = no_progress) -> bytes:
    """The digests of a file's extents, end to end. By default the file is one extent."""
    return digests_of(path, [extent_size], progress)[0]


def digests_of(path: str, extent_sizes: Sequence[int], progress: Progress) -> list[bytes]:
    """The file's digest for each size of extent, all from one reading."""
    hashers = list(map(FileHasher, extent_sizes))
    try:
        with open_regular(path) as file:
            drop_cache(file)
            for chunk in _chunks_of(file):
                for hasher in hashers:
                    hasher.update(chunk)
                progress(len(chunk))
    except OSError as error:
        _raise_if_refusal(error)
        return [b""] * len(hashers)
    return [hasher.digest() for hasher in hashers]


def digest_of_range(path: str, start: int, length: int, progress: Progress = no_progress) -> bytes:
    hasher = FileHasher(UNCUT)
    try:
        with open_regular(path) as file:
            drop_cache(file, start, length)
            read_ahead(file.fileno(), start, length)
            file.seek(start)
            while length and (chunk := file.read(min(_READ_SIZE, length))):
                hasher.update(chunk)
                progress(len(chunk))
                length -= len(chunk)
    except OSError as error:
        _raise_if_refusal(error)
        return b""
    return hasher.digest()


def _chunks_of(file: BinaryIO) -> Iterator[bytes]:
    """Read a file, and drop it from the cache, where a large tree would push out all else."""
    position = 0
    released = 0
    while chunk := file.read(_READ_SIZE):
        yield chunk
        position += len(chunk)
        if position - released >= _RELEASE_SIZE:
            release_cache(file.fileno(), released, position - released)
            released = position
    if position >= _READ_SIZE:
        release_cache(file.fileno(), 0, position)


def _raise_if_refusal(error: OSError) -> None:
    # Windows reports a bad sector as a refusal too, but then names no file.
    if isinstance(error, PermissionError) and error.filename:
        raise error
