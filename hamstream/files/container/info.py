"""Says how a file is protected, from its container's headers alone."""

from __future__ import annotations

from typing import BinaryIO, NamedTuple

from hamstream.files.container.reading import reader_for
from hamstream.format import Identity


class Info(NamedTuple):
    """What `hamstream info` shows of a wrapped file or a sidecar. An unknown size is None."""

    identity: Identity  # Of the first, if several wrapped files are joined.
    size: int | None
    stored_size: int | None
    members: int  # How many wrapped files are joined in it.


def read_info(container: BinaryIO) -> Info:
    reader = reader_for(container)
    identity = reader.identity
    size = reader.find_size()
    if reader.members > 1:
        return Info(identity, size, reader.source.size, reader.members)
    if size is None:
        size = identity.size
    stored_size = None if size is None else identity.stored_size(size)
    return Info(identity, size, stored_size, members=1)
