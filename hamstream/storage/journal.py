"""Records of repairs, by which each can be undone, or finished after a crash.

A record is complete and flushed before its file is touched. The records of one file share a
folder, and a record's name gives its time and its state:

    open     the file may be anywhere between its old content and its new
    done     the repair was finished
    undone   it was taken back

docs/file-format.md gives the bytes, and docs/limits.md how long records are kept.
"""

from __future__ import annotations

import os
import struct
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from typing import Literal, NamedTuple, TypeAlias

from xxhash import xxh3_128, xxh3_128_hexdigest

from hamstream.buffers import MIB, ceiling
from hamstream.errors import FileError
from hamstream.source import Source
from hamstream.storage.access import open_regular, sync_folder
from hamstream.storage.change import Change, Move, Patches, windows
from hamstream.storage.output import NewFile
from hamstream.storage.reading import FileSource

State: TypeAlias = Literal["open", "done", "undone"]

_DAY_SECONDS = 86400

# The manual promises these limits. They leave time to notice a wrong repair, and keep the state
# folder from growing without end.
MAX_AGE = 30 * _DAY_SECONDS
MAX_BYTES = 2048 * MIB
MAX_RECORDS = 100_000

_STATES: tuple[State, ...] = ("open", "done", "undone")
_MARK = b"hamundo1"
_HEADER = struct.Struct("<8sQ?qqBQQQ16sQQQH")
_MOVE = struct.Struct("<QQQ")
_DIGEST_SIZE = 16
# A record holds parts of its file, so only the user may read it.
_FOLDER_MODE = 0o700
_FILE_MODE = 0o600

# Going through this many records takes a few milliseconds, so fewer are pruned after every repair.
_FEW_RECORDS = 200
# More wait for a day, or until about this many MiB or records have been added.
_PRUNING_INTERVAL = _DAY_SECONDS
_PRUNING_ALLOWANCE = 256
_PRUNING_TIME = struct.Struct("<d")


class Terms(NamedTuple):
    """What a record says besides the change itself."""

    path: str
    run: int  # Shared by the records of one command.
    discards: bool  # The old bytes may be somebody's work, not just damage.
    old_mtime_ns: int
    new_mtime_ns: int
    created: int = 0  # 1 if the file was missing, and 1 more for each folder that was.


class _RecordHeader(NamedTuple):
    """The fields of `_HEADER`, with which a record begins."""

    mark: bytes
    run: int
    discards: bool
    old_mtime_ns: int
    new_mtime_ns: int
    created: int
    old_size: int
    new_size: int
    digested: int
    digest: bytes
    move_count: int
    patches_size: int
    dropped_size: int
    path_size: int


class Contents(NamedTuple):
    """The change in a record, and the old bytes that it dropped, as patches on zeros."""

    change: Change
    dropped: Patches

    def old_content(self, file: Source) -> Source:
        return self.change.undone_on(file, self.dropped)

    def fits(self, file: Source) -> bool:
        """Whether `file` is the old content, or, in place, anything on the way to the new."""
        change = self.change
        size = file.measure()
        final_size = change.new_size if change.in_place else change.old_size
        smallest, largest = sorted((change.old_size, final_size))
        if not smallest <= size <= largest:
            return False
        if not change.is_result(change.applied_to(file)):
            return False
        # The digest says nothing of the bytes that the change drops, so those are compared.
        new = file if change.in_place else change.applied_to(file)
        old = self.old_content(new)
        for start, end in change.dropped():
            for position, window in windows(file, start, min(end, size)):
                if old.peek(position, len(window)) != window:
                    return False
        return True


class Record:
    """The record of one repair. Only its header is read until `contents` is asked for."""

    def __init__(self, location: str) -> None:
        self.location = location
        stem, _, state = os.path.basename(location).partition(".")
        self.time_ns = int(stem)
        self.state = state
        with open_regular(location) as file:
            self._header = _RecordHeader._make(_HEADER.unpack(file.read(_HEADER.size)))
            if self._header.mark != _MARK:
                raise ValueError(location)
            path = os.fsdecode(file.read(self._header.path_size))
        self.terms = Terms(
            path,
            run=self._header.run,
            discards=self._header.discards,
            old_mtime_ns=self._header.old_mtime_ns,
            new_mtime_ns=self._header.new_mtime_ns,
            created=self._header.created,
        )
        self.new_size = self._header.new_size
        self.digest = self._header.digest

    @contextmanager
    def contents(self) -> Iterator[Contents]:
        """Check the record against its digest, and keep it open for its patches to be read."""
        header = self._header
        with open_regular(self.location) as file:
            stored = FileSource(file)
            end = stored.measure() - _DIGEST_SIZE
            whole = xxh3_128()
            for _, window in windows(stored, 0, end):
                whole.update(window)
            if whole.digest() != stored.peek(end, _DIGEST_SIZE):
                raise FileError(f"the record of its repair, {self.location}, is itself damaged")
            moves = stored.peek(_HEADER.size + header.path_size, header.move_count * _MOVE.size)
            dropped_start = end - header.dropped_size
            patches_start = dropped_start - header.patches_size
            change = Change(
                old_size=header.old_size,
                new_size=header.new_size,
                moves=[Move._make(fields) for fields in _MOVE.iter_unpack(moves)],
                patches=Patches(stored, span=(patches_start, dropped_start)),
                digest=header.digest,
                digested=header.digested,
            )
            yield Contents(change, dropped=Patches(stored, span=(dropped_start, end)))

    def mark(self, state: State) -> None:
        stem, _, _ = self.location.rpartition(".")
        location = f"{stem}.{state}"
        os.replace(self.location, location)
        self.location = location
        self.state = state
        sync_folder(os.path.dirname(location))

    def delete(self) -> None:
        _remove(self.location)


def state_folder() -> str:
    from platformdirs import user_state_dir

    return user_state_dir("hamstream", appauthor=False)


def _folder(path: str | None = None) -> str:
    """The folder for the records of `path`; without one, the folder that holds all those."""
    top = os.path.join(state_folder(), "repairs")
    return top if path is None else os.path.join(top, xxh3_128_hexdigest(os.fsencode(path)))


def records_of(path: str) -> list[Record]:
    """The records of one file, the newest first."""
    return _read(_locations(_folder(os.path.realpath(path))))


def latest_record(path: str) -> Record | None:
    # The names are times, so only the last need be opened.
    for location in sorted(_locations(_folder(os.path.realpath(path))), reverse=True):
        if records := _read([location]):
            return records[0]
    return None


def unfinished_repair(path: str, content: Source) -> Record | None:
    """The record of a repair in place that was cut short, if the file is as it left it."""
    record = latest_record(path)
    if record is None or record.state != "open":
        return None
    with suppress(FileError), record.contents() as contents:
        if contents.change.in_place and contents.fits(content):
            return record
    return None


def all_records() -> list[Record]:
    """The records of every file, the newest first."""
    return _read(_every_location())


def keep(terms: Terms, change: Change, old: Source) -> Record:
    """Record a change that is about to be made to `old`."""
    folder = _folder(terms.path)
    dropped = Patches()
    now = time.time_ns()
    if earlier := latest_record(terms.path):
        # A clock that was set back must not put this record behind an earlier one.
        now = max(now, earlier.time_ns + 1)
    location = os.path.join(folder, f"{now:020d}.open")
    for each in state_folder(), _folder(), folder:
        if not os.path.isdir(each):
            os.makedirs(each, _FOLDER_MODE, exist_ok=True)
            sync_folder(os.path.dirname(each))
    try:
        for start, end in change.dropped():
            for position, window in windows(old, start, end):
                dropped.add(position, found=bytes(len(window)), right=window)
                _require_room(change.patches.size + dropped.size)
        _require_room(change.patches.size + dropped.size)
        with NewFile(location, replace=False) as output:
            output.write(_encoded(terms, change, dropped))
            output.commit(_FILE_MODE)
    finally:
        dropped.close()
    _use_allowance(os.path.getsize(location))
    return Record(location)


def _require_room(size: int) -> None:
    if size > MAX_BYTES:
        raise FileError(f"it would pass the limit of {MAX_BYTES // MIB:,} MiB")


def _encoded(terms: Terms, change: Change, dropped: Patches) -> Iterator[bytes]:
    path = os.fsencode(terms.path)
    header = _RecordHeader(
        mark=_MARK,
        run=terms.run,
        discards=terms.discards,
        old_mtime_ns=terms.old_mtime_ns,
        new_mtime_ns=terms.new_mtime_ns,
        created=terms.created,
        old_size=change.old_size,
        new_size=change.new_size,
        digested=change.digested,
        digest=change.digest,
        move_count=len(change.moves),
        patches_size=change.patches.size,
        dropped_size=dropped.size,
        path_size=len(path),
    )
    moves = b"".join(_MOVE.pack(*move) for move in change.moves)
    opening = _HEADER.pack(*header) + path + moves
    digest = xxh3_128()
    for part in chain([opening], change.patches.encoded(), dropped.encoded()):
        digest.update(part)
        yield part
    yield digest.digest()


def prune(run: int) -> None:
    """Delete records that are too old, then others until the rest fit the limits.

    Those of mere damage go before those that may hold someone's work, and the oldest first.
    The records of `run` stay, so the last repair can always be undone.
    """
    if _pruning_can_wait():
        return
    remaining = _prune(run)
    with suppress(OSError):
        if remaining <= _FEW_RECORDS:
            os.unlink(_pruning_note())
            return
        with NewFile(_pruning_note(), replace=True) as note:
            note.write([_PRUNING_TIME.pack(time.time())])
            note.commit(_FILE_MODE)


def _pruning_note() -> str:
    """The file with the time of the last pruning, and then a byte for each MiB recorded since."""
    return os.path.join(state_folder(), "pruned")


def _use_allowance(size: int) -> None:
    if os.path.exists(_pruning_note()):
        # Appending needs no lock, even among the processes of `--jobs`.
        with suppress(OSError), open(_pruning_note(), "ab") as note:
            note.write(bytes(ceiling(size, MIB)))


def _pruning_can_wait() -> bool:
    try:
        with open_regular(_pruning_note()) as note:
            [last_pruning] = _PRUNING_TIME.unpack(note.read(_PRUNING_TIME.size))
            used = len(note.read(_PRUNING_ALLOWANCE))
    except (OSError, struct.error):
        return False
    age: float = time.time() - last_pruning
    return 0 <= age < _PRUNING_INTERVAL and used < _PRUNING_ALLOWANCE


def _prune(run: int) -> int:
    """Prune at once, and return how many records are left."""
    sizes = {}
    for location in _every_location():
        with suppress(OSError):
            status = os.stat(location)
            if time.time() - status.st_mtime > MAX_AGE:
                _remove(location)
            else:
                sizes[location] = status.st_size
    size = sum(sizes.values())
    count = len(sizes)
    if size <= MAX_BYTES and count <= MAX_RECORDS:
        return count
    others = [record for record in _read(sizes) if record.terms.run != run]
    for record in sorted(others, key=_worth):
        if size <= MAX_BYTES and count <= MAX_RECORDS:
            break
        record.delete()
        size -= sizes[record.location]
        count -= 1
    return count


def _worth(record: Record) -> tuple[bool, int]:
    """Sorts records so that those which would be missed least come first."""
    may_hold_work = record.state != "undone" and record.terms.discards
    return may_hold_work, record.time_ns


def _remove(location: str) -> None:
    """Delete a record, and its folder if that is then empty."""
    with suppress(OSError):
        os.unlink(location)
        os.rmdir(os.path.dirname(location))


def _locations(folder: str) -> list[str]:
    try:
        return [os.path.join(folder, name) for name in os.listdir(folder)]
    except OSError:
        return []


def _every_location() -> Iterator[str]:
    return chain.from_iterable(map(_locations, _locations(_folder())))


def _read(locations: Iterable[str]) -> list[Record]:
    """Those of these files that are records, the newest first."""
    records = []
    for location in locations:
        _, _, state = location.rpartition(".")
        if state in _STATES:
            with suppress(OSError, ValueError, struct.error):
                records.append(Record(location))
    return sorted(records, key=lambda record: -record.time_ns)
