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
    sizes = {f"{folder}/{n}.jpg": random.randrange(2 * MIB, 9 * MIB) for n in range(count)}
    if random.random() < video_chance:
        sizes[f"{folder}/video.mp4"] = random.randrange(50 * MIB, 600 * MIB)
    return sizes


def lineage(name):
    """The file, and each folder above it."""
    while name:
        yield name
        name = name.rpartition("/")[0]


class SimulatedSet:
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
        staying = [self._fate_of(entry, deleted, moved) for entry in old.files]
        entries = [Entry(name, size, 0, 0, b"") for name, size in (added or {}).items()]
        revision = revise(old, staying, entries, self._extent_size)
        remainders = map(revision.what_stays_of, old.groups)
        old_groups = [
            OldGroup(remainder, has_shrunk=len(remainder.extents) < len(group.extents))
            for group, remainder in zip(old.groups, remainders, strict=True)
        ]
        manifest = old._replace(files=revision.files, extents=revision.extents)
        layout = lay_out(
            LayoutChange(manifest, old_groups, revision.new, {}, has_renames=bool(moved))
        )
        self.manifest = manifest._replace(groups=[*layout.kept, *map(self._write, layout.fresh)])
        return sum(group.size for group in layout.fresh)

    def survives(self):
        survival = Survival(self.manifest)
        return survival.largest_loss(survival.margins())

    def heaviest(self, share):
        """The most that any group loses with one file or folder of up to this share of the tree.

        This counts bytes, dead ones too, and uses none of the layout's own reckoning.
        """
        files, extents = self.manifest.files, self.manifest.extents
        sizes = Counter()
        for entry in files:
            for part in lineage(entry.name):
                sizes[part] += entry.size
        most = share * self.size
        largest_part = [
            [None, *(part for part in lineage(entry.name) if sizes[part] <= most)][-1]
            for entry in files
        ]
        worst = 0
        for group in self.manifest.groups:
            held = defaultdict(int)
            for extent in group.extents:
                held[largest_part[extents.files[extent]]] += extents.lengths[extent]
            dead = group.size - sum(held.values())
            held[None] = 0
            worst = max(worst, (max(held.values()) + dead) / group.size)
        return worst

    def _write(self, group):
        self._groups_written += 1
        return group._replace(id=self._groups_written, written_ns=self._groups_written)

    @staticmethod
    def _fate_of(entry, deleted, moved):
        name = entry.name
        if deleted and (name == deleted or name.startswith(deleted + "/")):
            return None
        if moved and (name == moved[0] or name.startswith(moved[0] + "/")):
            return entry._replace(name=moved[1] + name.removeprefix(moved[0]))
        return entry
