"""A random life of a whole tree, beside a model of what its owner believes.

The invariant: content that was protected, and that the owner has not given up by name, comes back
whenever its damage is within the margin. After each step a copy of the tree is repaired, to see
what would come back. Two things are asked of that:

- What hamstream does never takes from it anything that was not given up.
- What the owner or the disk does takes nothing from it either, while the model's own count of the
  damage stays within the margin.
"""

import os
import shutil
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from random import Random

from xxhash import xxh3_128_digest

import hamstream
from hamstream.files.sets.store import SetStore
from tests.files.crash import killed_at
from tests.files.trees import begin_version_1, contents, put
from tests.support import overwrite, rot

SECTOR = 4096
# The docs promise 4% of a group of half a MiB, and the model counts damage only roughly.
MARGIN = 0.03
MIN_GROUP = 512 * 1024


@dataclass(eq=False)
class Record:
    """What the owner knows of one file."""

    path: str
    content: bytes  # As they last wrote it.
    protected: bytes | None = None  # What they know to be protected, and have not given up.
    former_paths: set = field(default_factory=set)
    is_deleted: bool = False
    rot: int = 0  # In bytes. A single flipped bit counts as 1.

    @property
    def damage(self):
        """How many bytes of the protected content a repair may have to rebuild."""
        if self.is_deleted or self.content != self.protected:
            return len(self.protected)
        # Rot spoils the rest of the sector at each of its ends.
        return self.rot + 2 * SECTOR if self.rot else 0


def digest_of(content, manifest):
    """The digest that the manifest would have for this content."""
    size = manifest.extents.size
    starts = range(0, max(1, len(content)), size)
    return b"".join(xxh3_128_digest(content[start : start + size]) for start in starts)


def bytes_held(group, manifest):
    """How many bytes of each of the manifest's entries this group holds."""
    held = Counter()
    for extent in group.extents:
        entry = manifest.files[manifest.extents.files[extent]]
        held[entry] += manifest.extents.lengths[extent]
    return held


def snapshot(top):
    """All that a repair can see of a tree."""
    return {
        path: (path.stat().st_mtime_ns, path.read_bytes()) if path.is_file() else None
        for path in Path(top).rglob("*")
    }


def lies_in(path, top):
    return Path(path).is_relative_to(top)


class TreeLife:
    """A protected tree and its owner's records. The tree is `t`, in the working folder."""

    def __init__(self, seed, *, as_set, set_version=2):
        self.random = Random(seed)
        self.as_set = as_set
        self.records = []
        self.excluded = []
        self.ever_written = set()
        self.may_have_loose_sidecars = False
        self.has_unfinished_repair = False
        self.log = []
        for _ in range(45):
            self.create()
        if set_version == 1:
            begin_version_1()
        hamstream.protect("t", set=as_set)
        for record in self.records:
            record.protected = record.content
        self.last_snapshot = None
        self.recoverable = self.what_would_come_back()

    def step(self):
        """Let one random thing happen, and check the invariant."""
        by_owner = [self.create, self.edit, self.delete, self.rename, self.rename_folder]
        by_disk = [self.flip, self.flip, self.zero_sectors, self.ruin]
        by_hamstream = [self.exclude, self.interrupt, self.repair, self.undo] + [self.update] * 3
        action = self.random.choice(by_owner + by_disk + by_hamstream)
        self.log.append(action.__name__)
        action()

        for record in self.present():
            assert record.rot or Path(record.path).read_bytes() == record.content, self.log
        before = self.recoverable
        self.recoverable = self.what_would_come_back()
        within_margin = self.records_within_margin()
        for record in self.protected():
            was_safe = action in by_hamstream and record.protected in before
            if was_safe or record in within_margin:
                assert record.protected in self.recoverable, (record.path, self.log)

    # What would come back.

    def what_would_come_back(self):
        """The contents that a copy of the tree has after a repair."""
        # The repair is most of a life's time, and about one step in four changes nothing.
        now = snapshot("t")
        if now == self.last_snapshot:
            return self.recoverable
        self.last_snapshot = now
        shutil.copytree("t", "copy")
        hamstream.repair("copy", force=True, no_undo=True)
        found = set(contents("copy").values())
        shutil.rmtree("copy")
        return found

    def records_within_margin(self):
        """The protected files that must come back, by the model's own count of the damage."""
        if not self.as_set:  # These files are too small for their sidecars to repair more.
            return [
                record
                for record in self.protected()
                if not record.is_deleted and record.rot <= 1 and record.content == record.protected
            ]
        store = SetStore("t/.hamstream")
        manifest = store.load()
        digests = {record: digest_of(record.protected, manifest) for record in self.protected()}
        # Of several records with one content, the worst is counted.
        by_damage = sorted(digests, key=lambda record: record.damage)
        damage_by_digest = {digests[record]: record.damage for record in by_damage}
        unsafe = set()
        for group in manifest.groups:
            held = bytes_held(group, manifest)
            dead_bytes = group.size - held.total()
            damage = sum(
                min(size, damage_by_digest.get(entry.digest, size)) for entry, size in held.items()
            )
            is_weak = group.size < MIN_GROUP or store.has_roster(group) or group.is_aside
            if is_weak or damage + dead_bytes > MARGIN * group.size:
                unsafe.update(entry.digest for entry in held)
        # Content that the manifest has forgotten is in no unsafe group, and so must come back.
        return [record for record, digest in digests.items() if digest not in unsafe]

    # Choosing.

    def present(self):
        return [record for record in self.records if not record.is_deleted]

    def protected(self):
        return [record for record in self.records if record.protected is not None]

    def is_excluded(self, path):
        return any(lies_in(path, folder) for folder in self.excluded)

    def folders(self):
        return sorted({os.path.dirname(record.path) for record in self.present()} - {"t"})

    def new_path(self):
        folders = [each for each in [*self.folders(), "t"] if not self.is_excluded(each)]
        folder = self.random.choice(folders)
        if self.random.random() < 0.15:
            folder += f"/d{self.random.getrandbits(24)}"
        return f"{folder}/f{self.random.getrandbits(24)}"

    def scope(self):
        """A path to name in a command: the tree, a folder or a file."""
        # A sidecar is looked for only in what is named, so after a far move all must be.
        if self.random.random() < 0.5 or (self.may_have_loose_sidecars and not self.as_set):
            return "t"
        return self.random.choice([*self.folders(), self.random.choice(self.present()).path])

    # The owner.

    def write(self, record, content):
        record.content = put(record.path, content)
        self.ever_written.add(content)

    def create(self):
        size = self.random.choice([999, 9000, 20_000, 99_000, 200_000]) + self.random.getrandbits(9)
        record = Record(self.new_path(), b"")
        self.write(record, self.random.randbytes(size))
        self.records.append(record)

    def edit(self):
        record = self.random.choice([each for each in self.present() if not each.rot])
        words = self.random.randbytes(20)
        appended = record.content + words
        overwritten = words + record.content[20:]
        self.write(record, self.random.choice([appended, overwritten]))
        os.utime(record.path)

    def delete(self):
        record = self.random.choice(self.present())
        os.unlink(record.path)
        record.is_deleted = True

    def move(self, record, path):
        record.former_paths.add(record.path)
        record.path = path

    def rename(self):
        record, other = self.random.sample(
            [each for each in self.present() if not self.is_excluded(each.path)], k=2
        )
        old = record.path
        new = self.new_path()
        os.makedirs(os.path.dirname(new), exist_ok=True)
        os.rename(old, new)
        self.move(record, new)
        # Now and then another file takes the name, as when photos are numbered anew.
        are_protected = all(each.content == each.protected for each in (record, other))
        if self.random.random() < 0.3 and are_protected:
            os.rename(other.path, old)
            self.move(other, old)
        self.may_have_loose_sidecars = True

    def rename_folder(self):
        movable = [
            folder
            for folder in self.folders()
            if not any(lies_in(folder, each) or lies_in(each, folder) for each in self.excluded)
        ]
        if not movable:
            return
        old = self.random.choice(movable)
        new = f"t/d{self.random.getrandbits(24)}"
        os.rename(old, new)
        for record in self.records:
            if lies_in(record.path, old):
                self.move(record, new + record.path.removeprefix(old))

    # The disk.

    def spoil(self, size_of, replacement):
        candidates = [each for each in self.present() if each.content == each.protected]
        record = self.random.choice([each for each in candidates if not each.rot])
        record.rot = size_of(len(record.content))
        at = self.random.randrange(len(record.content) - record.rot + 1)
        patch = replacement(record.content[at : at + record.rot])
        rot(Path(record.path), lambda data: overwrite(data, at, patch))

    def flip(self):
        self.spoil(lambda size: 1, lambda byte: bytes([byte[0] ^ 8]))

    def zero_sectors(self):
        self.spoil(lambda size: min(size, SECTOR), lambda part: bytes(len(part)))

    def ruin(self):
        self.spoil(lambda size: size * 9 // 10, lambda part: bytes(len(part)))

    # hamstream.

    def patterns(self):
        """A set remembers them. With sidecars each command is given them."""
        return [] if self.as_set else [os.path.basename(each) for each in self.excluded]

    def exclude(self):
        if self.folders() and len(self.excluded) < 2:
            # A move to an excluded name is as good as a deletion, so moves are recorded first.
            self.run_protect("t")
            folder = self.random.choice(self.folders())
            self.excluded.append(folder)
            hamstream.protect("t", exclude=[os.path.basename(each) for each in self.excluded])

    def give_up(self, scope, forced=None):
        """Forget the protection that an update of this scope may take away."""
        for record in self.protected():
            is_named = any(lies_in(path, scope) for path in [record.path, *record.former_paths])
            is_excluded = self.as_set and self.is_excluded(record.path)
            has_changed = record.is_deleted or record.content != record.protected or is_excluded
            if (is_named and has_changed) or record is forced:
                record.protected = None

    def run_protect(self, scope, **flags):
        return hamstream.protect(scope, exclude=self.patterns(), max_missing=1.0, **flags)

    def update(self):
        scope = self.scope()
        update = self.random.random() < 0.8
        forced = None
        if update and self.random.random() < 0.5:
            forced = next((each for each in self.present() if each.path == scope), None)
        self.log.append((scope, update, bool(forced)))
        report = self.run_protect(scope, update=update, force=bool(forced))
        if update:
            self.give_up(scope, forced)
        if forced:
            forced.content = Path(forced.path).read_bytes()
            forced.rot = 0
            self.ever_written.add(forced.content)
        refused = {each.path for each in [report, *report.files] if each.status != "protected"}
        for record in self.present():
            is_covered = lies_in(record.path, scope) and not self.is_excluded(record.path)
            if is_covered and not record.rot and record.path not in refused and update:
                record.protected = record.content
        if scope == "t":
            self.may_have_loose_sidecars = False

    def interrupt(self):
        step = self.random.randrange(40)
        scope = self.scope()
        if self.random.random() < 0.5:
            self.log.append(("update", scope, step))
            killed_at(step, lambda: self.run_protect(scope, update=True))
            self.give_up(scope)
            # Sidecars may be on their way between two names.
            self.may_have_loose_sidecars = True
        else:
            self.log.append(("repair", scope, step))
            killed_at(step, lambda: hamstream.repair(scope))
            self.may_have_loose_sidecars = True
            self.has_unfinished_repair = True
            self.notice_repairs()

    def repair(self):
        hamstream.repair(self.scope())
        self.notice_repairs()

    def undo(self):
        if self.has_unfinished_repair:  # To finish it would make one repair of two runs.
            hamstream.repair("t")
            self.notice_repairs()
            self.has_unfinished_repair = False
        before = contents()
        hamstream.repair("t")
        if contents() != before:
            hamstream.repair("t", undo=True)
        assert contents() == before, self.log

    def notice_repairs(self):
        """Bring the records up to date with what a repair has put right or brought back."""
        on_disk = {path: data for path, data in contents().items() if not path.endswith(".hamtmp")}
        for record in self.present():
            if on_disk.pop(record.path) == record.content:
                record.rot = 0
        for path, data in on_disk.items():
            assert data in self.ever_written, (path, self.log)
            # It was deleted, or was renamed and edited and so seemed to be.
            former = next((each for each in self.records if each.protected == data), None)
            record = Record(path, data)
            self.records.append(record)
            if former:
                record.protected = data
                former.protected = None
