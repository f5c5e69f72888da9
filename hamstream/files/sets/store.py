"""The folder that holds a set: two copies of the manifest, and a sidecar for each group.

A sidecar never changes, and its name is never used again. An update writes new ones, then each
manifest, and only then deletes the old. So a crash at any point leaves one whole set or the other.

A group in which a file is lost also has a *roster*: the list of the extents that it was made from.
They may then move on to fresh parity, or be dropped, and still help the lost one if they turn up.
The same list is a *draft* for a group that no manifest has yet, so that it outlives a crash.
"""

from __future__ import annotations

import io
import os
import re
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from xxhash import xxh3_128

from hamstream.buffers import Chunk
from hamstream.errors import DamageError, FileError, FormatError, NewerFormatError
from hamstream.files.container.encoding import new_file_id
from hamstream.files.container.reading import reader_for
from hamstream.files.names import MANIFESTS, SET_FILE, SET_FOLDER
from hamstream.files.sets import codec
from hamstream.files.sets.codec import roster as rosters
from hamstream.files.sets.codec.roster import ListedExtent, Roster
from hamstream.files.sets.digests import digest_of
from hamstream.files.sets.manifest import MAX_BODY, Group, Manifest, RefusedManifestError
from hamstream.files.sets.permissions import PRIVATE_FILE, PRIVATE_FOLDER
from hamstream.format import Identity, Stamp, choose_settings, encoder_for, feed
from hamstream.modes import READ_WRITE_BITS
from hamstream.storage.access import give_folder_to, sync_folder
from hamstream.storage.output import NewFile
from hamstream.storage.reading import Target

# A manifest is small, and everything else depends on it.
_MANIFEST_REDUNDANCY = 0.15
# Long enough for another run's small update, and short enough not to look like a hang.
_LOCK_TIMEOUT = 30.0
_LOCK_RETRY_INTERVAL = 0.05

_DRAFT = re.compile(r"draft-[0-9a-f]{16}\.ham")


def identity_of(group: Group, redundancy: float) -> Identity:
    """What every header of this group's sidecar says, so that a reader need not guess it."""
    settings = choose_settings(redundancy=redundancy)
    return settings.identity(group.id, group.size, Stamp(mode=0, mtime_ns=0), sidecar=True)


class SetStore:
    """Reads and writes the files in one set's folder."""

    def __init__(self, folder: str) -> None:
        self.folder = folder
        self.damaged_copies: list[str] = []  # Of the manifest, once it has been loaded.
        self.is_behind = False  # A crash has left one copy older than the other.
        self.saved_ns = 0  # When the manifest was last written.
        self._is_own_folder = os.path.basename(folder) == SET_FOLDER
        self._owner: os.stat_result | None = None  # Whom new files go to, whoever writes them.

    def create(self) -> None:
        if not os.path.isdir(self.folder):
            os.makedirs(self.folder, PRIVATE_FOLDER, exist_ok=True)
            self._is_own_folder = True

    def give_to(self, owner: os.stat_result) -> None:
        """Make a set that is about to be written for the first time belong to this owner."""
        self._owner = owner
        if self._is_own_folder:
            give_folder_to(self.folder, owner)

    @contextmanager
    def locked(self, *, exclusive: bool) -> Iterator[None]:
        """Hold a lock on the folder, where the system has one. Waits a while for other runs."""
        try:
            descriptor = os.open(self.folder, os.O_RDONLY)
        except (FileNotFoundError, PermissionError):  # Windows cannot open any folder.
            yield
            return
        try:
            deadline = time.monotonic() + _LOCK_TIMEOUT
            while not _try_to_lock(descriptor, exclusive=exclusive):
                if time.monotonic() > deadline:
                    raise FileError("another run is using its set: try again later")
                time.sleep(_LOCK_RETRY_INTERVAL)
            yield
        finally:
            os.close(descriptor)

    def load(self) -> Manifest:
        """Read both copies of the manifest, and return the newer of those that can be read."""
        by_content: dict[bytes, Manifest] = {}
        readable = []
        refusal = None
        for name in MANIFESTS:
            path = os.path.join(self.folder, name)
            try:
                raw, is_intact = _unwrap(path)
                if raw not in by_content:
                    by_content[raw] = codec.decode(raw)
                self._owner = self._owner or os.stat(path)
                self.saved_ns = self._owner.st_mtime_ns
                readable.append(name)
            except (NewerFormatError, PermissionError):
                raise
            except RefusedManifestError as error:
                refusal = error
                is_intact = False
            except (DamageError, FormatError, OSError):
                is_intact = False
            if not is_intact:
                self.damaged_copies.append(name)
        if not by_content:
            raise refusal or DamageError(
                f"neither copy of the manifest in {self.folder} can be read, so the tree "
                "cannot be verified: if you trust it, delete that folder and protect it again"
            )
        newest = max(by_content.values(), key=lambda manifest: manifest.generation)
        self.is_behind = len(by_content) > 1 or newest.generation == 0
        if newest.generation == 0:  # The second copy was never written, so it is not damaged.
            self.damaged_copies = [name for name in self.damaged_copies if name in readable]
        return newest

    def save(self, manifest: Manifest) -> int:
        """Write both copies. Returns how many bytes that took."""
        first, second = MANIFESTS
        if manifest.generation == 0:
            self._write_wrapped(first, codec.encode(manifest))
        raw = codec.encode(manifest._replace(generation=manifest.generation + 1))
        # A damaged copy goes first, so that the intact one stands until there is another.
        order = [first, second] if self.damaged_copies == [first] else [second, first]
        written = sum(self._write_wrapped(name, raw) for name in order)
        self.damaged_copies = []
        self.is_behind = False
        return written

    def path_of(self, group: Group) -> str:
        return os.path.join(self.folder, _group_name(group))

    def has_parity(self, group: Group) -> bool:
        return os.path.exists(self.path_of(group))

    def is_intact(self, group: Group) -> bool:
        return digest_of(self.path_of(group)) == group.digest

    def write_group(self, group: Group, redundancy: float, stream: Iterable[Chunk]) -> Group:
        """Encode a group's stream. If `group` has a digest, the result must have the same."""
        digest = xxh3_128()

        def emit(chunks: Iterable[Chunk]) -> None:
            for chunk in chunks:
                digest.update(chunk)
                output.write([chunk])

        with NewFile(self.path_of(group), replace=True) as output:
            encoder = encoder_for(identity_of(group, redundancy), emit)
            for chunk in stream:
                feed(encoder, chunk)
            encoder.finish()
            if group.digest and group.digest != digest.digest():
                raise FileError("its parity cannot be made again, as files have changed meanwhile")
            self._commit(output)
        return group._replace(digest=digest.digest())

    def delete_parity(self, group: Group) -> None:
        with suppress(OSError):
            os.unlink(self.path_of(group))

    def has_roster(self, group: Group) -> bool:
        return os.path.exists(os.path.join(self.folder, _roster_name(group)))

    def roster_of(self, group: Group) -> Iterable[ListedExtent]:
        """The extents in a group's roster. None are listed if it cannot be read: it only helps."""
        roster = self._read_roster(_roster_name(group))
        return roster.extents if roster and roster.group.digest == group.digest else []

    def keep_roster(self, roster: Roster) -> None:
        """Write a roster, unless the group has one. That is fuller, as extents only leave."""
        if not self.roster_of(roster.group):
            self._write_wrapped(_roster_name(roster.group), rosters.encode(roster))

    def keep_draft(self, draft: Roster) -> None:
        self._write_wrapped(_draft_name(draft.group.id), rosters.encode(draft))

    def draft_of(self, group_id: int) -> Roster:
        raw, _ = _unwrap(os.path.join(self.folder, _draft_name(group_id)))
        return rosters.decode(raw)

    def drafts(self) -> Iterator[Roster]:
        """Yield the drafts of the groups that unfinished updates have written."""
        names = os.listdir(self.folder) if os.path.isdir(self.folder) else []
        for name in sorted(filter(_DRAFT.fullmatch, names)):
            if draft := self._read_roster(name):
                yield draft

    def delete_unused(self, manifest: Manifest) -> None:
        """Delete what belongs to no group of this manifest."""
        wanted = {*map(_group_name, manifest.groups), *map(_roster_name, manifest.groups)}
        for name in os.listdir(self.folder):
            if SET_FILE.fullmatch(name) and name not in wanted:
                with suppress(OSError):
                    os.unlink(os.path.join(self.folder, name))
        sync_folder(self.folder)

    def stored_size(self, manifest: Manifest) -> int:
        """The bytes that the groups took when they were written, and that the manifests take."""
        groups = (identity_of(group, manifest.redundancy) for group in manifest.groups)
        size = sum(identity.stored_size(identity.size or 0) for identity in groups)
        for name in MANIFESTS:
            with suppress(OSError):
                size += os.path.getsize(os.path.join(self.folder, name))
        return size

    def _read_roster(self, name: str) -> Roster | None:
        with suppress(DamageError, FormatError, OSError):
            raw, _ = _unwrap(os.path.join(self.folder, name))
            return rosters.decode(raw)
        return None

    def _write_wrapped(self, name: str, raw: bytes) -> int:
        """Write one of the set's small files, as a wrapped file. Returns its stored size."""
        settings = choose_settings(redundancy=_MANIFEST_REDUNDANCY)
        identity = settings.identity(new_file_id(), len(raw), stamp=None)
        with NewFile(os.path.join(self.folder, name), replace=True) as output:
            encoder = encoder_for(identity, output.write)
            feed(encoder, raw)
            encoder.finish()
            self._commit(output)
        return identity.stored_size(len(raw))

    def _commit(self, output: NewFile) -> None:
        owner = self._owner
        if owner is None or output.take_owner(owner):
            output.commit(PRIVATE_FILE)
        else:
            # Only root can give a file away. The permissions that let us in will let the owner in.
            output.commit(owner.st_mode & READ_WRITE_BITS, like=owner)


def _group_name(group: Group) -> str:
    return f"group-{group.id:016x}.hampar"


def _roster_name(group: Group) -> str:
    return f"roster-{group.id:016x}.ham"


def _draft_name(group_id: int) -> str:
    return f"draft-{group_id:016x}.ham"


def _try_to_lock(descriptor: int, *, exclusive: bool) -> bool:
    """Returns False only if another run has the lock."""
    try:
        import fcntl

        kind = fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (ImportError, OSError):  # Not every network file system can lock a folder.
        pass
    return True


def _unwrap(path: str) -> tuple[bytes, bool]:
    """Read a wrapped file. Returns its data, and whether it was undamaged."""
    data = io.BytesIO()
    is_intact = True
    with Target(path) as target:
        target.file.seek(0)
        reader = reader_for(target.file)
        reader.require_wrapped()
        for segment in reader.segments():
            if segment.lost or segment.end > MAX_BODY:
                raise DamageError("part of it is lost")
            data.writelines(segment.data)
            is_intact &= segment.clean and not segment.moved
        return data.getvalue(), is_intact and not reader.extra
