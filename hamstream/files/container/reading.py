"""Puts a format's reader on the file system's sources."""

from __future__ import annotations

from typing import BinaryIO

from hamstream.format import Reader
from hamstream.storage.reading import source_for
from hamstream.storage.spool import scratch


def reader_for(container: BinaryIO, salvage: bool = False, lasting: bool = False) -> Reader:
    return Reader(source_for(container), scratch, salvage=salvage, lasting=lasting)
