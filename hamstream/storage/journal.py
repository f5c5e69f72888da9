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

from hamstream.buffers import MIB
from hamstream.errors import FileError
from hamstream.source import Source
from hamstream.storage.access import open_regular, sync_folder
from hamstream.storage.change import Change, Move, Patches, windows
from hamstream.storage.output import NewFile
from hamstream.storage.reading import FileSource

State: TypeAlias = Literal["open", "done", "undone"]

MAX_AGE = 30 * 86400
MAX_BYTES = 2048 * MIB
MAX_RECORDS = 100_000

_STATES: tuple[State, ...] = ("open", "done", "undone")
_MARK = b"hamundo1"
_HEADER = struct.Struct("<8sQ?qqBQQQ16sQQQH")
_MOVE = struct.Struct("<QQQ")
_DIGEST_SIZE = 16
_next_pruning = 0.0


class Terms(NamedTuple):
    """What a record says besides the change itself."""

    path: str
    run: int  # shared by the records of one command
    discards: bool  # the old bytes may be somebody's work, not just damage
    old_mtime_ns: int
    new_mtime_ns: int
    created: int = 0  # 1 if the file was missing, and 1 more for each folder that was


class Contents(NamedTuple):
    change: Change
    dropped: Patches

    def old_content(self, file: Source) -> Source:
        return self.change.undone_on(file, self.dropped)

    def fits(self, file: Source) -> bool:
        """Whether `file` is the old content, or, in place, anything on the way to the new."""
        change, size = self.change, file.measure()
        sizes = sorted((change.old_size, change.new_size if change.in_place else change.old_size))
        if not (sizes[0] <= size <= sizes[1] and change.is_result(change.applied_to(file))):
            return False
        old = self.old_content(file if change.in_place else change.applied_to(file))
        return all(
            old.peek(at, len(window)) == window
            for start, end in change.dropped()
            for at, window in windows(file, start, min(end, size))
        )


class Record:
    def __init__(self, location: str) -> None:
        self.location = location
        stem, _, state = os.path.basename(location).partition(".")
        self.time_ns, self.state = int(stem), state
        with open_regular(location) as file:
            mark, *fields, path_size = _HEADER.unpack(file.read(_HEADER.size))
            if mark != _MARK:
                raise ValueError(location)
            self.terms = Terms(os.fsdecode(file.read(path_size)), *fields[:5])
        self.new_size, self.digest = fields[6], fields[8]
        self._fields, self._body = fields[5:], _HEADER.size + path_size

    @contextmanager
    def contents(self) -> Iterator[Contents]:
        old_size, new_size, digested, digest, move_count, patches_size, dropped_size = self._fields
        with open_regular(self.location) as file:
            store, whole = FileSource(file), xxh3_128()
            end = store.measure() - _DIGEST_SIZE
            for _, window in windows(store, 0, end):
                whole.update(window)
            if whole.digest() != store.peek(end, _DIGEST_SIZE):
                raise FileError(f"the record of its repair, {self.location}, is itself damaged")
            raw = store.peek(self._body, move_count * _MOVE.size)
            moves, middle = list(map(Move._make, _MOVE.iter_unpack(raw))), end - dropped_size
            patches = Patches(store, (middle - patches_size, middle))
            yield Contents(
                Change(old_size, new_size, moves, patches, digest, digested),
                Patches(store, (middle, end)),
            )

    def mark(self, state: State) -> None:
        location = f"{self.location.rpartition('.')[0]}.{state}"
        os.replace(self.location, location)
        self.location, self.state = location, state
        sync_folder(os.path.dirname(location))

    def delete(self) -> None:
        _remove(self.location)


def state_folder() -> str:
    from platformdirs import user_state_dir

    return user_state_dir("hamstream", appauthor=False)


def _folder(path: str | None = None) -> str:
    top = os.path.join(state_folder(), "repairs")
    return top if path is None else os.path.join(top, xxh3_128_hexdigest(os.fsencode(path)))


def records_of(path: str) -> list[Record]:
    """The newest first."""
    return _read(_locations(_folder(os.path.realpath(path))))


def all_records() -> list[Record]:
    """The newest first."""
    return _read(_every_location())


def keep(terms: Terms, change: Change, old: Source) -> Record:
    """Record a change that is about to be made to `old`."""
    folder, dropped = _folder(terms.path), Patches()
    # A clock that was set back must not put this record behind an earlier one.
    now = max([time.time_ns(), *(each.time_ns + 1 for each in records_of(terms.path)[:1])])
    location = os.path.join(folder, f"{now:020d}.open")
    for each in state_folder(), _folder(), folder:
        if not os.path.isdir(each):
            os.makedirs(each, 0o700, exist_ok=True)
            sync_folder(os.path.dirname(each))
    try:
        for start, end in change.dropped():
            for at, window in windows(old, start, end):
                dropped.add(at, bytes(len(window)), window)
                _require_room(change.patches.size + dropped.size)
        _require_room(change.patches.size + dropped.size)
        with NewFile(location, replace=False) as output:
            output.write(_encoded(terms, change, dropped))
            output.commit(0o600)
    finally:
        dropped.close()
    return Record(location)


def _require_room(size: int) -> None:
    if size > MAX_BYTES:
        raise FileError(f"it would pass the limit of {MAX_BYTES // MIB:,} MiB")


def _encoded(terms: Terms, change: Change, dropped: Patches) -> Iterator[bytes]:
    path, digest = os.fsencode(terms.path), xxh3_128()
    header = _HEADER.pack(
        *(_MARK, *terms[1:], change.old_size, change.new_size, change.digested, change.digest),
        *(len(change.moves), change.patches.size, dropped.size, len(path)),
    )
    moves = b"".join(_MOVE.pack(*move) for move in change.moves)
    for part in chain([header + path + moves], change.patches.encoded(), dropped.encoded()):
        digest.update(part)
        yield part
    yield digest.digest()


def prune(run: int) -> None:
    """Delete records that are too old, then others until the rest fit the limits.

    Those of mere damage go before those that may hold someone's work, and the oldest first.
    The records of `run` stay, so the last repair can always be undone.
    """
    global _next_pruning
    if (began := time.monotonic()) >= _next_pruning:
        _prune(run)
        # A program that repairs file after file must not go through many records each time.
        took = time.monotonic() - began
        _next_pruning = began + 20 * took if took > 0.02 else 0


def _prune(run: int) -> None:
    sizes = {}
    for location in _every_location():
        with suppress(OSError):
            status = os.stat(location)
            if time.time() - status.st_mtime > MAX_AGE:
                _remove(location)
            else:
                sizes[location] = status.st_size
    size, count = sum(sizes.values()), len(sizes)
    if size <= MAX_BYTES and count <= MAX_RECORDS:
        return
    others = [record for record in _read(sizes) if record.terms.run != run]
    for record in sorted(others, key=_worth):
        if size > MAX_BYTES or count > MAX_RECORDS:
            record.delete()
            size, count = size - sizes[record.location], count - 1


def _worth(record: Record) -> tuple[bool, int]:
    return record.state != "undone" and record.terms.discards, record.time_ns


def _remove(location: str) -> None:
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
    records = []
    for location in locations:
        if location.rpartition(".")[2] in _STATES:
            with suppress(OSError, ValueError, struct.error):
                records.append(Record(location))
    return sorted(records, key=lambda record: -record.time_ns)
