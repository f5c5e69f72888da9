"""The folder that holds a set: two copies of the manifest, and a sidecar for each group.

A sidecar never changes, and its name is never used again. An update writes new ones, then each
manifest, and only then deletes the old. So a crash at any point leaves one whole set or the other.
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
from hamstream.files.container.reading import reader_for
from hamstream.files.names import MANIFESTS
from hamstream.files.sets import manifest as manifests
from hamstream.files.sets.manifest import MAX_BODY, Group, Manifest
from hamstream.files.sets.stream import digest_of
from hamstream.format import Stamp, choose_settings, encoder_for, feed
from hamstream.storage.access import sync_folder
from hamstream.storage.output import NewFile
from hamstream.storage.reading import Target

_PRIVATE = 0o600  # parity gives away the content of every file in its group
_MANIFEST_REDUNDANCY = 0.15
_PATIENCE = 30.0
_OURS = re.compile(r"group-[0-9a-f]{16}\.hampar|\.[0-9a-f]{16}\.hamtmp")


class Store:
    def __init__(self, folder: str) -> None:
        self.folder = folder
        self.damaged: list[str] = []  # copies of the manifest, once it has been loaded
        self.is_behind = False  # a crash has left one copy older than the other

    def path_of(self, group: Group) -> str:
        return os.path.join(self.folder, f"group-{group.id:016x}.hampar")

    def is_sound(self, group: Group) -> bool:
        return digest_of(self.path_of(group)) == group.digest

    @contextmanager
    def locked(self, exclusive: bool) -> Iterator[None]:
        try:
            import fcntl

            descriptor = os.open(self.folder, os.O_RDONLY)
        except (ImportError, PermissionError):
            yield
            return
        try:
            how, deadline = (
                fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH,
                time.monotonic() + _PATIENCE,
            )
            while True:
                try:
                    fcntl.flock(descriptor, how | fcntl.LOCK_NB)
                except BlockingIOError:
                    if time.monotonic() > deadline:
                        raise FileError("another run is using its set: try again later") from None
                    time.sleep(0.05)
                    continue
                except OSError:  # not every network file system can lock a folder
                    pass
                break
            yield
        finally:
            os.close(descriptor)

    def load(self) -> Manifest:
        """The newer of the copies that can be read."""
        found: dict[str, tuple[bytes, Manifest]] = {}
        errors = []
        for name in MANIFESTS:
            try:
                raw, clean = _unwrap(os.path.join(self.folder, name))
                if not any(raw == other for other, _ in found.values()):
                    found[name] = raw, manifests.decode(raw)
                self.damaged += [] if clean else [name]
            except (NewerFormatError, PermissionError):
                raise
            except (DamageError, FormatError, OSError) as error:
                errors.append(error)
                self.damaged.append(name)
        if not found:
            refusal = next((each for each in errors if "refused" in str(each)), None)
            raise refusal or DamageError(
                f"neither copy of the manifest in {self.folder} can be read, so nothing vouches "
                "for the tree: if you trust it, delete that folder and protect it again"
            )
        newest = max((each for _, each in found.values()), key=lambda each: each.generation)
        self.is_behind = len(found) > 1 or newest.generation == 0
        if newest.generation == 0:  # the second copy was never written
            self.damaged = [name for name in self.damaged if name in found]
        return newest

    def save(self, manifest: Manifest) -> int:
        """Write both copies. Returns how many bytes that took."""
        first, written = MANIFESTS[0], 0
        if manifest.generation == 0:
            self._write(first, manifests.encode(manifest))
        raw = manifests.encode(manifest._replace(generation=manifest.generation + 1))
        # A damaged copy goes first, so that the sound one stands until there is another.
        for name in sorted(MANIFESTS, key=lambda name: (name not in self.damaged, name == first)):
            written += self._write(name, raw)
        self.damaged, self.is_behind = [], False
        return written

    def _write(self, name: str, raw: bytes) -> int:
        with NewFile(os.path.join(self.folder, name), replace=True) as output:
            settings = choose_settings(redundancy=_MANIFEST_REDUNDANCY)
            identity = settings.identity(int.from_bytes(os.urandom(8)), len(raw), None)
            encoder = encoder_for(identity, output.write)
            feed(encoder, raw)
            encoder.finish()
            output.commit(_PRIVATE)
        return identity.stored_size(len(raw))

    def write_group(self, group: Group, redundancy: float, stream: Iterable[Chunk]) -> Group:
        """Encode a group's stream. If `group` has a digest, the result must have the same."""
        settings, digest = choose_settings(redundancy=redundancy), xxh3_128()

        def emit(chunks: Iterable[Chunk]) -> None:
            for chunk in chunks:
                digest.update(chunk)
                output.write([chunk])

        with NewFile(self.path_of(group), replace=True) as output:
            encoder = encoder_for(settings.identity(group.id, group.size, Stamp(0, 0), True), emit)
            for chunk in stream:
                feed(encoder, chunk)
            encoder.finish()
            if group.digest not in (b"", digest.digest()):
                raise FileError("its parity cannot be made again, as files have changed meanwhile")
            output.commit(_PRIVATE)
        return group._replace(digest=digest.digest())

    def sweep(self, manifest: Manifest) -> None:
        """Delete the sidecars that this manifest does not name."""
        wanted = {os.path.basename(self.path_of(group)) for group in manifest.groups}
        for name in os.listdir(self.folder):
            if _OURS.fullmatch(name) and name not in wanted:
                with suppress(OSError):
                    os.unlink(os.path.join(self.folder, name))
        sync_folder(self.folder)


def _unwrap(path: str) -> tuple[bytes, bool]:
    """The data, and whether it was undamaged."""
    data, clean = io.BytesIO(), True
    with Target(path) as target:
        target.file.seek(0)
        reader = reader_for(target.file)
        reader.require_wrapped()
        for segment in reader.segments():
            if segment.lost or segment.end > MAX_BODY:
                raise DamageError("part of it is lost")
            data.writelines(segment.data)
            clean &= segment.clean and not segment.moved
        return data.getvalue(), clean and not reader.extra
