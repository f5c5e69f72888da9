"""A library that grows, shrinks and is rearranged, with a set's real layout and no data."""

from collections import Counter, defaultdict

from hamstream.files.sets.capacity import extent_size_for
from hamstream.files.sets.layout import LayoutChange, OldGroup, lay_out
from hamstream.files.sets.load import Survival
from hamstream.files.sets.manifest import Entry, Manifest
from hamstream.files.sets.revision import revise

MIB = 1 << 20


def album(random, folder, *, photos=None, video_chance=0.2):
    """Sizes by name: some tens of photos of a few MiB, and now and then a video."""
    count = photos or int(random.lognormvariate(3.3, 0.9)) + 1
    sizes = {f"{folder}/{index}.jpg": random.randrange(2 * MIB, 9 * MIB) for index in range(count)}
    if random.random() < video_chance:
        sizes[f"{folder}/video.mp4"] = random.randrange(50 * MIB, 600 * MIB)
    return sizes


def lineage(name):
    """The file, and each folder above it."""
    while name:
        yield name
        name = name.rpartition("/")[0]


class SimulatedSet:
    """A set of files that have only names and sizes, laid out by the real code."""

    def __init__(self, sizes, redundancy=0.07):
        self.manifest = Manifest(redundancy=redundancy)
        self._extent_size = extent_size_for(sum(sizes.values()), redundancy)
        self._groups_written = 0
        self.update(added=sizes)

    @property
    def size(self):
        return sum(self.manifest.extents.lengths)

    @property
    def stream_size(self):
        """With the dead bytes."""
        return sum(group.size for group in self.manifest.groups)

    def update(self, added=None, deleted=None, moved=None):
        """`deleted` is a name, and `moved` an old name and a new. Returns the bytes read."""
        old = self.manifest
        staying = [_entry_after(entry, deleted, moved) for entry in old.files]
        entries = [
            Entry(name, size, mtime_ns=0, mode=0, digest=b"")
            for name, size in (added or {}).items()
        ]
        revision = revise(old, staying, entries, self._extent_size)
        remainders = map(revision.what_stays_of, old.groups)
        old_groups = [
            OldGroup(remainder, has_shrunk=len(remainder.extents) < len(group.extents))
            for group, remainder in zip(old.groups, remainders, strict=True)
        ]
        manifest = old._replace(files=revision.files, extents=revision.extents)
        change = LayoutChange(
            manifest, old_groups, new=revision.new, contents={}, has_renames=bool(moved)
        )
        layout = lay_out(change)
        self.manifest = manifest._replace(groups=[*layout.kept, *map(self._write, layout.fresh)])
        return sum(group.size for group in layout.fresh)

    def survives(self):
        survival = Survival(self.manifest)
        return survival.largest_loss(survival.margins())

    def heaviest(self, share):
        """The most that any group loses with one file or folder of up to this share of the tree.

        This counts bytes, dead ones too, and uses none of the layout's own arithmetic.
        """
        extents = self.manifest.extents
        part_of_file = self._largest_parts(max_size=share * self.size)
        worst = 0
        for group in self.manifest.groups:
            held = defaultdict(int)
            for extent in group.extents:
                held[part_of_file[extents.files[extent]]] += extents.lengths[extent]
            live = sum(held.values())
            dead = group.size - live
            held.pop(None, None)  # Files that are larger than the share are promised nothing.
            lost = max(held.values(), default=0) + dead
            worst = max(worst, lost / max(1, group.size))
        return worst

    def _largest_parts(self, max_size):
        """For each file, the largest of it and its folders that is within this size, or None."""
        sizes = Counter()
        for entry in self.manifest.files:
            for part in lineage(entry.name):
                sizes[part] += entry.size
        largest = []
        for entry in self.manifest.files:
            within = [part for part in lineage(entry.name) if sizes[part] <= max_size]
            largest.append(within[-1] if within else None)
        return largest

    def _write(self, group):
        self._groups_written += 1
        return group._replace(id=self._groups_written, written_ns=self._groups_written)


def _entry_after(entry, deleted, moved):
    """What becomes of an entry in an update: None if it is deleted."""
    if deleted and _lies_in(entry.name, deleted):
        return None
    if moved:
        old_name, new_name = moved
        if _lies_in(entry.name, old_name):
            return entry._replace(name=new_name + entry.name.removeprefix(old_name))
    return entry


def _lies_in(name, part):
    return name == part or name.startswith(part + "/")
