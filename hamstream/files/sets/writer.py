"""Deals files into new groups, and encodes each."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import NamedTuple

from xxhash import xxh3_128

from hamstream.buffers import MIB, Chunk, ceiling
from hamstream.errors import FileError
from hamstream.files.report import Progress, Report, failure
from hamstream.files.sets.manifest import Entry, Group
from hamstream.files.sets.store import Store
from hamstream.files.sets.tree import Found, Tree
from hamstream.source import Source
from hamstream.storage.access import changed, open_regular
from hamstream.storage.change import windows

MAX_GROUP = 1024 * MIB
_TRIES = 4


class Item(NamedTuple):
    """A file that is to go into a new group."""

    entry: Entry  # with no digest, if whatever is there is wanted
    remembered: Source | None = None  # to use in place of what is there


def dealt(items: list[Item]) -> Iterator[list[Item]]:
    """In order of name, in groups of like size. A file is never split."""
    left = sum(item.entry.size for item in items)
    group: list[Item] = []
    size, share = 0, left / max(1, ceiling(left, MAX_GROUP))
    for item in sorted(items, key=lambda item: item.entry.name):
        # What would make a small group of its own stays with the one before.
        if size >= share > 0 and left >= share / 2:
            yield group
            group, size = [], 0
        group.append(item)
        size, left = size + item.entry.size, left - item.entry.size
    if group:
        yield group


class GroupWriter:
    def __init__(self, store: Store, tree: Tree, redundancy: float, progress: Progress) -> None:
        self._store, self._tree, self._redundancy = store, tree, redundancy
        self._progress = progress
        self.failures: dict[str, Report] = {}

    def write(self, items: list[Item]) -> tuple[Group, list[Entry]] | None:
        """A new file that cannot be read whole is left out, and the group is begun again."""
        for _ in range(_TRIES):
            if not items:
                return None
            entries: list[Entry] = []
            size = sum(item.entry.size for item in items)
            group = Group(int.from_bytes(os.urandom(8)), size, b"")
            group = self._store.write_group(group, self._redundancy, self._stream(items, entries))
            if len(entries) == len(items):
                return group, entries
            items = [item for item in items if item.entry.name not in self.failures]
        raise FileError("its files keep changing, so nothing was changed: try again later")

    def _stream(self, items: list[Item], entries: list[Entry]) -> Iterator[Chunk]:
        """Exactly as many bytes as the items should have. Each that is right joins `entries`."""
        offset = 0
        for entry, remembered in items:
            digest, left = xxh3_128(), entry.size
            path = self._tree.path(entry.name)
            try:
                for chunk in _read(path, entry) if remembered is None else _recall(remembered):
                    digest.update(chunk)
                    left -= len(chunk)
                    self._progress(len(chunk))
                    yield chunk
                if entry.digest not in (b"", digest.digest()):
                    raise changed()
                entries.append(Entry(*entry[:4], digest.digest(), 0, offset))
            except OSError as error:
                if entry.digest:  # it is protected now, and must not cease to be
                    raise FileError(f"{path}: {failure(path, error).message}") from None
                self.failures[entry.name] = failure(path, error)
                yield from (bytes(min(MIB, left - at)) for at in range(0, left, MIB))
            offset += entry.size


def _read(path: str, entry: Entry) -> Iterator[bytes]:
    with open_regular(path) as file:
        left = entry.size
        while left and (chunk := file.read(min(MIB, left))):
            left -= len(chunk)
            yield chunk
        if left or not (entry.digest or Found.of(os.fstat(file.fileno()))[:2] == entry[1:3]):
            raise changed()


def _recall(content: Source) -> Iterator[memoryview]:
    return (window for _, window in windows(content, 0, content.measure()))
