"""How a file is protected, from its headers alone."""

from __future__ import annotations

from typing import BinaryIO, NamedTuple

from hamstream.files.container.reading import reader_for
from hamstream.format import Identity


class Info(NamedTuple):
    identity: Identity  # of the first, if several wrapped files are joined
    size: int | None
    stored_size: int | None
    members: int


def read_info(container: BinaryIO) -> Info:
    reader = reader_for(container)
    size = reader.find_size()
    if reader.members > 1:
        return Info(reader.identity, size, reader.source.size, reader.members)
    size = reader.identity.size if size is None else size
    return Info(
        reader.identity, size, None if size is None else reader.identity.stored_size(size), 1
    )
