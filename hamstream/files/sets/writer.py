"""Encodes new groups. Content that was protected before goes in only if its digest holds."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence

from xxhash import xxh3_128

from hamstream.buffers import MIB, Chunk
from hamstream.errors import FileError, explain
from hamstream.files.container.encoding import new_file_id, time_of
from hamstream.files.report import Progress, Report, failure
from hamstream.files.sets.layout import Item, Placed
from hamstream.files.sets.manifest import Entry, Group
from hamstream.files.sets.recovery import Recovery
from hamstream.files.sets.store import SetStore
from hamstream.files.sets.tree import Tree
from hamstream.storage.access import changed, open_without_waiting
from hamstream.storage.change import windows

# Each try leaves out the files that failed in the last. More failures mean a tree in heavy use.
_MAX_TRIES = 4


class GroupWriter:
    def __init__(self, store: SetStore, tree: Tree, redundancy: float, progress: Progress) -> None:
        self.failures: dict[str, Report] = {}  # By path: new files that were left out.
        self._store = store
        self._tree = tree
        self._redundancy = redundancy
        self._progress = progress

    def write_fresh(self, items: Sequence[Item]) -> Placed | None:
        """A new file that cannot be read whole is left out, and the group is begun again."""
        for _ in range(_MAX_TRIES):
            if not items:
                return None
            written: list[Item] = []
            size = sum(item.entry.size for item in items)
            group = self._write(size, self._files(items, written))
            if len(written) == len(items):
                return Placed(group, written)
            items = [each for each in items if self._tree.path_of(each.source) not in self.failures]
        raise FileError("its files keep changing, so nothing was changed: try again later")

    def write_stand_in(self, old: Placed, recovery: Recovery) -> Placed:
        group = self._write(old.group.size, self._remembered(old, recovery))
        return Placed(group, old.items)

    def _write(self, size: int, stream: Iterator[Chunk]) -> Group:
        group = Group(new_file_id(), size, digest=b"")
        return self._store.write_group(group, self._redundancy, stream)

    def _files(self, items: Sequence[Item], written: list[Item]) -> Iterator[Chunk]:
        """Exactly as many bytes as the items should have. Each that is right joins `written`."""
        offset = 0
        for item in items:
            entry = item.entry
            path = self._tree.path_of(item.source)
            digest = xxh3_128()
            remaining = entry.size
            try:
                for chunk in _read(path, entry):
                    digest.update(chunk)
                    remaining -= len(chunk)
                    self._progress(len(chunk))
                    yield chunk
                if entry.digest and entry.digest != digest.digest():
                    raise changed()
                placed = entry._replace(digest=digest.digest(), offset=offset)
                written.append(Item(placed, item.source))
            except OSError as error:
                if entry.digest:  # It is protected now, and must not cease to be.
                    raise FileError(f"{path}: {explain(error, path)}") from None
                self.failures[path] = failure(path, error)
                yield from _zeros(remaining)
            offset += entry.size

    def _remembered(self, old: Placed, recovery: Recovery) -> Iterator[Chunk]:
        position = 0
        for item in old.items:
            entry = item.entry
            yield from _zeros(entry.offset - position)
            digest = xxh3_128()
            for _, window in windows(recovery.content_of(entry), 0, entry.size):
                digest.update(window)
                self._progress(len(window))
                yield window
            if digest.digest() != entry.digest:
                raise FileError(f"{self._tree.path_of(item.source)}: {changed()}")
            position = entry.end
        yield from _zeros(old.group.size - position)


def _read(path: str, entry: Entry) -> Iterator[bytes]:
    # For a small file, making a file object would take as long as reading it.
    descriptor = open_without_waiting(path)
    try:
        remaining = entry.size
        while remaining and (chunk := os.read(descriptor, min(MIB, remaining))):
            remaining -= len(chunk)
            yield chunk
        # Without a digest, only its size and time show that it held still.
        if remaining or not (entry.digest or _is_as_listed(os.fstat(descriptor), entry)):
            raise changed()
    finally:
        os.close(descriptor)


def _is_as_listed(status: os.stat_result, entry: Entry) -> bool:
    return status.st_size == entry.size and time_of(status) == entry.mtime_ns


def _zeros(count: int) -> Iterator[bytes]:
    for done in range(0, count, MIB):
        yield bytes(min(MIB, count - done))
