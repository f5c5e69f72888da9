"""Encodes new groups. Content that was protected before goes in only if its digest holds.

Each file is read once, as it is encoded. An extent that proves wrong is left out, and its file is
noted, so that the update can plan again. The groups that were finished are not wasted, then or
after a crash: each has a draft, from which a later plan can reuse it.
"""

from __future__ import annotations

import os
import time
from bisect import bisect_left
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from itertools import islice
from operator import attrgetter

from xxhash import xxh3_128

from hamstream.buffers import MIB, Chunk
from hamstream.errors import FileError
from hamstream.files.container.encoding import new_file_id, time_of
from hamstream.files.report import Progress, no_progress
from hamstream.files.sets.codec.roster import ListedExtent, Roster
from hamstream.files.sets.extents import DIGEST_SIZE, digest_at
from hamstream.files.sets.manifest import LONG_EXTENT, Group, Manifest, suits_processes
from hamstream.files.sets.store import SetStore
from hamstream.files.sets.tree import FoundFile, Tree
from hamstream.source import Source
from hamstream.storage.access import changed, open_without_waiting, read_ahead, release_cache
from hamstream.storage.change import windows
from hamstream.storage.workers import WorkerPool, worker_count

# The disk works on this many extents while one is encoded. More gain nothing, and each is open.
_EXTENTS_AHEAD = 4


class GroupWriter:
    """Writes the groups of one attempt at an update, and notes the files that failed."""

    def __init__(
        self,
        store: SetStore,
        tree: Tree,
        manifest: Manifest,
        sources: Mapping[str, str],
        progress: Progress,
    ) -> None:
        """In `manifest`, a file has no digest if whatever is there is wanted.

        `sources` has the names under which files are read, where those are not their entries'.
        """
        self.failures: dict[str, OSError] = {}  # By the name that could not be read as it should.
        self._store = store
        self._tree = tree
        self._manifest = manifest
        self._files = manifest.files
        self._extents = manifest.extents
        self._sources = sources
        self._progress = progress
        self._digests = bytearray(DIGEST_SIZE * len(self._extents))  # Of the new files' extents.

    def drafts(self) -> Iterator[Group]:
        """What unfinished updates have written, listing the extents that are still as they were."""
        for draft in self._store.drafts():
            if draft.redundancy == self._manifest.redundancy and self._store.is_intact(draft.group):
                yield self._group_from_draft(draft)

    def write_fresh(self, groups: Sequence[Group], *, may_fork: bool) -> list[Group]:
        """Write these groups. Each result lacks any extent that could not be read as it should."""
        workers = worker_count(len(groups)) if may_fork and suits_processes(groups) else 0
        if workers:
            return list(self._write_in_processes(groups, workers))
        # With one group, nothing is finished until all is.
        with_drafts = len(groups) > 1
        return [self._write_one(each, self._progress, with_draft=with_drafts) for each in groups]

    def write_stand_in(self, group: Group, remembered: Source) -> Group:
        """Write a stand-in (see `layout`). `remembered` is the old group's repaired stream."""
        return self._write(group, self._with_zeros_between(group, remembered), self._progress)

    def fill_in_digests(self) -> None:
        """Give the manifest's new files their digests, once all their extents are written."""
        files = self._files
        assert isinstance(files, list)
        for number, entry in enumerate(files):
            if not entry.digest:
                extents = self._extents.of_file(number)
                digest = self._digests[DIGEST_SIZE * extents.start : DIGEST_SIZE * extents.stop]
                files[number] = entry._replace(digest=bytes(digest))

    def _write_in_processes(self, groups: Sequence[Group], workers: int) -> Iterator[Group]:
        """Share the groups among workers. Each returns only an id, and its draft has the rest."""

        def write(number: int) -> int:
            return self._write_one(groups[number], no_progress, with_draft=True).id

        with WorkerPool() as pool:
            group_ids = pool.run(write, len(groups), workers)
            for group, group_id in zip(groups, group_ids, strict=True):
                written = self._group_from_draft(self._store.draft_of(group_id))
                self._note_failures(sorted({*group.extents} - {*written.extents}))
                self._progress(group.size)
                yield written

    def _note_failures(self, extents: Sequence[int]) -> None:
        """Read again what a worker could not, to learn the cause. If it has passed, say changed."""
        by_source = {self._source_of(extent): extent for extent in extents}
        for source, extent in by_source.items():
            self.failures.setdefault(source, changed())
            alone = Group.unwritten([extent], self._extents)
            with ExitStack() as open_files:
                for _ in self._stream(alone, written=[], open_files=open_files):
                    pass  # Reading is enough: it puts any error in `failures`.

    def _write_one(self, group: Group, progress: Progress, *, with_draft: bool) -> Group:
        written: list[tuple[int, int]] = []
        with ExitStack() as open_files:
            group = self._write(group, self._stream(group, written, open_files), progress)
        if len(written) < len(group.extents):
            group = group.holding(written)
        if with_draft:
            listing = (self._listing_of(extent, offset) for extent, offset in written)
            self._store.keep_draft(Roster(group, self._manifest.redundancy, listing))
        return group

    def _group_from_draft(self, draft: Roster) -> Group:
        """The draft's group, listing those of its extents that the manifest still has."""
        places = []
        for listed in draft.extents:
            extent = self._extent_like(listed)
            if extent is not None:
                self._note_digest(extent, listed.digest)
                places.append((extent, listed.offset))
        return draft.group.holding(places)

    def _write(self, group: Group, stream: Iterable[Chunk], progress: Progress) -> Group:
        group = group._replace(id=new_file_id(), digest=b"", written_ns=time.time_ns())
        return self._store.write_group(group, self._manifest.redundancy, _counted(stream, progress))

    def _stream(
        self, group: Group, written: list[tuple[int, int]], open_files: ExitStack
    ) -> Iterator[Chunk]:
        """Yield exactly as many bytes as the group should have, with zeros for any not read.

        Each extent that was read as it should be joins `written`, with its offset.
        """
        descriptors = self._opened(group.extents)
        open_files.callback(descriptors.close)
        for (extent, offset), descriptor in zip(group.places(), descriptors, strict=True):
            remaining = self._extents.lengths[extent]
            if descriptor is not None:
                try:
                    for chunk in self._read(extent, descriptor):
                        remaining -= len(chunk)
                        yield chunk
                    written.append((extent, offset))
                except OSError as error:
                    self.failures[self._source_of(extent)] = error
            yield from _zeros(remaining)

    def _opened(self, extents: Iterable[int]) -> Generator[int | None, None, None]:
        """Yield a descriptor for each extent, valid until the next, or None if its file failed."""
        ahead: deque[int | None] = deque()
        upcoming = iter(extents)
        try:
            ahead.extend(map(self._open, islice(upcoming, _EXTENTS_AHEAD)))
            while ahead:
                yield ahead[0]
                _close(ahead.popleft())
                ahead.extend(map(self._open, islice(upcoming, 1)))
        finally:
            for descriptor in ahead:
                _close(descriptor)

    def _open(self, extent: int) -> int | None:
        # For a small file, making a file object would take as long as reading it.
        source = self._source_of(extent)
        try:
            descriptor = open_without_waiting(self._tree.path_of(source))
        except OSError as error:
            self.failures[source] = error
            return None
        length = self._extents.lengths[extent]
        if length >= LONG_EXTENT:
            read_ahead(descriptor, self._extents.start_of(extent), length)
        return descriptor

    def _read(self, extent: int, descriptor: int) -> Iterator[bytes]:
        """Yield an extent's bytes, and then raise OSError if they were not the expected ones."""
        if start := self._extents.start_of(extent):
            os.lseek(descriptor, start, os.SEEK_SET)
        digest = xxh3_128()
        remaining = self._extents.lengths[extent]
        while remaining and (chunk := os.read(descriptor, min(MIB, remaining))):
            remaining -= len(chunk)
            digest.update(chunk)
            yield chunk
        if self._extents.lengths[extent] >= LONG_EXTENT:
            release_cache(descriptor, start, self._extents.lengths[extent])
        if expected := self._recorded_digest(extent):
            is_right = digest.digest() == expected
        else:
            # Each extent was read before the file first changed, so all are of one version of it.
            is_right = _is_as_listed(os.fstat(descriptor), self._found(extent))
        if remaining or not is_right:
            raise changed()
        self._note_digest(extent, digest.digest())

    def _with_zeros_between(self, group: Group, remembered: Source) -> Iterator[Chunk]:
        position = 0
        for extent, offset in group.places():
            yield from _zeros(offset - position)
            position = offset + self._extents.lengths[extent]
            digest = xxh3_128()
            for _, window in windows(remembered, offset, position):
                digest.update(window)
                yield window
            if digest.digest() != self._recorded_digest(extent):
                raise FileError(f"{self._tree.path_of(self._source_of(extent))}: {changed()}")
        yield from _zeros(group.size - position)

    def _extent_like(self, listed: ListedExtent) -> int | None:
        """The extent that a draft means, if its content is known to be the same still."""
        file = bisect_left(self._files, listed.name, key=attrgetter("name"))
        if file == len(self._files) or self._files[file].name != listed.name:
            return None
        extent = self._extents.firsts[file] + listed.start // self._extents.size
        if extent not in self._extents.of_file(file):
            return None
        now = self._listing_of(extent, listed.offset)
        if not self._files[file].digest:
            now = now._replace(digest=listed.digest)
        return extent if now == listed else None

    def _listing_of(self, extent: int, offset: int) -> ListedExtent:
        entry = self._files[self._extents.files[extent]]
        return ListedExtent(
            name=entry.name,
            file_size=entry.size,
            ctime_ns=0 if entry.digest else self._found(extent).ctime_ns,
            start=self._extents.start_of(extent),
            length=self._extents.lengths[extent],
            offset=offset,
            digest=self._recorded_digest(extent) or digest_at(self._digests, extent),
        )

    def _note_digest(self, extent: int, digest: bytes) -> None:
        self._digests[DIGEST_SIZE * extent : DIGEST_SIZE * (extent + 1)] = digest

    def _recorded_digest(self, extent: int) -> bytes:
        """The digest that an extent must have. It is empty for a file that goes in as it is."""
        entry = self._files[self._extents.files[extent]]
        if not entry.digest:
            return b""
        return digest_at(entry.digest, self._extents.index_of(extent))

    def _source_of(self, extent: int) -> str:
        name = self._files[self._extents.files[extent]].name
        return self._sources.get(name, name)

    def _found(self, extent: int) -> FoundFile:
        return self._tree.files[self._source_of(extent)]


def _counted(stream: Iterable[Chunk], progress: Progress) -> Iterator[Chunk]:
    for chunk in stream:
        progress(len(chunk))
        yield chunk


def _is_as_listed(status: os.stat_result, found: FoundFile) -> bool:
    # A program can put the modification time back, but not the ctime.
    now = (status.st_size, time_of(status), status.st_ctime_ns)
    return now == (found.size, found.mtime_ns, found.ctime_ns)


def _close(descriptor: int | None) -> None:
    if descriptor is not None:
        os.close(descriptor)


def _zeros(count: int) -> Iterator[bytes]:
    for done in range(0, count, MIB):
        yield bytes(min(MIB, count - done))
