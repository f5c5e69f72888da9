"""Where a set puts its extents over ten years of weekly updates. No data is read or written."""

import resource
import time
from collections import defaultdict
from random import Random
from statistics import median

from benchmarks.results import markdown, publish
from hamstream.buffers import ceiling
from hamstream.format.v2.layout import Geometry
from tests.files.sets.simulation import MIB, SimulatedSet, album

GIB = 1 << 30
WEEKS = 520
WEEKS_A_YEAR = 52
OWNERS = ("ann", "ben", "cleo")
# The tree starts at this share of the size that it ends with.
FIRST_SHARE = 0.4
# What the set survives is worked out this often, since that takes as long as an update.
WEEKS_BETWEEN_AUDITS = 26
EXTENT = 2 * MIB
SHAPES_TRIED = 5000
LOSSES_A_SHAPE = 20


class Library:
    """Three owners, each with a folder for each year, and in those a folder for each album."""

    def __init__(self, video_size):
        self.random = Random(1)
        self.albums = {}  # The size of each, by folder.
        self._video_size = video_size
        self._count = 0

    def new_albums(self, year, size):
        files = {}
        while size > 0:
            self._count += 1
            folder = f"{self.random.choice(OWNERS)}/{year}/{self._count}"
            inside = album(self.random, folder, video_chance=0)
            if self.random.random() < 0.5:
                inside[f"{folder}/video.mp4"] = self.random.randrange(50 * MIB, self._video_size)
            self.albums[folder] = sum(inside.values())
            size -= self.albums[folder]
            files |= inside
        return files

    def take_album(self):
        folder = self.random.choice(list(self.albums))
        return folder, self.albums.pop(folder)


def _week(library, simulated, year, weekly_size):
    """Returns what kind of update it was, the bytes that changed, and the bytes that were read."""
    random = library.random
    kinds = ["import", "delete a photo", "delete an album", "move an album", "rename an album"]
    [kind] = random.choices(kinds, [16, 1, 1, 1, 1])
    if kind == "import":
        files = library.new_albums(year, weekly_size * random.uniform(0.2, 1.8))
        return kind, sum(files.values()), simulated.update(added=files)
    if kind == "delete a photo":
        photo = random.choice([x for x in simulated.manifest.files if x.name.endswith(".jpg")])
        return kind, photo.size, simulated.update(deleted=photo.name)
    folder, size = library.take_album()
    if kind == "delete an album":
        return kind, size, simulated.update(deleted=folder)
    above, _, name = folder.rpartition("/")
    if kind == "move an album":
        above = random.choice(list(library.albums)).rpartition("/")[0]
    library.albums[f"{above}/{name}x"] = size
    return kind, size, simulated.update(moved=(folder, f"{above}/{name}x"))


def ten_years(final_size, video_size):
    library = Library(video_size)
    files = {}
    for year in range(10):
        files |= library.new_albums(year, final_size * FIRST_SHARE / 10)
    simulated = SimulatedSet(files)
    weekly_size = final_size * (1 - FIRST_SHARE) / (0.8 * WEEKS)
    updates = defaultdict(list)
    least_survived = 1
    heaviest = most_dead = longest = 0
    for week in range(1, WEEKS + 1):
        began = time.perf_counter()
        kind, changed, read = _week(library, simulated, 10 + week // WEEKS_A_YEAR, weekly_size)
        longest = max(longest, time.perf_counter() - began)
        updates[kind].append((changed, read))
        most_dead = max(most_dead, 1 - simulated.size / simulated.stream_size)
        if week % WEEKS_BETWEEN_AUDITS == 0:
            least_survived = min(least_survived, simulated.survives() / simulated.size)
            heaviest = max(heaviest, simulated.heaviest(0.04))

    manifest = simulated.manifest
    imports = updates.pop("import")
    read_per_byte = sum(read for _, read in imports) / sum(size for size, _ in imports)
    facts = {
        "at the end": f"{simulated.size / 1e12:.2f} TB, {len(manifest.files):,} files",
        "groups; extents": f"{len(manifest.groups):,}; {len(manifest.extents):,} of up to "
        f"{manifest.extents.size // MIB} MiB",
        "`survives`, at its least": f"{least_survived:.1%}",
        "most of a group that 4% of the tree takes": f"{heaviest:.1%}",
        "dead bytes, at their most": f"{most_dead:.2%}",
        "read for each byte imported": f"{read_per_byte:.0f}",
    }
    for kind, costs in [("import", imports), *sorted(updates.items())]:
        reads = [read / GIB for _, read in costs]
        facts[f"GiB read to {kind}: median, most"] = f"{median(reads):,.1f}, {max(reads):,.1f}"
    facts["longest time to plan an update"] = f"{longest:.1f} s"
    facts["memory"] = f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024} MiB"
    return facts


def placement():
    small = ten_years(200 * 10**9, video_size=400 * MIB)
    large = ten_years(10 * 10**12, video_size=4 * GIB)
    rows = [[name, small[name], large[name]] for name in small]
    publish("placement", markdown(["", "a family's photos", "a studio's archive"], rows))


def _rebuilds(geometry, columns, lost_extents):
    """Whether the lost rows are independent in each slice, which is all that decoding needs."""
    per_extent = EXTENT // geometry.sector_size
    rows = {
        row
        for extent in lost_extents
        for row in range(
            extent * EXTENT // geometry.row_size, ceiling((extent + 1) * EXTENT, geometry.row_size)
        )
    }
    # Each slice has only some of these rows, so this nearly always settles it.
    if _are_independent(columns[row] for row in rows):
        return True
    slices = defaultdict(list)
    for extent in lost_extents:
        for sector in range(extent * per_extent, (extent + 1) * per_extent):
            index, [row] = geometry.cells(sector)
            slices[index].append(columns[row])
    return all(map(_are_independent, slices.values()))


def _are_independent(vectors):
    basis = {}
    for vector in vectors:
        reduced = vector
        while pivot := basis.get(reduced.bit_length()):
            reduced ^= pivot
        if not reduced:
            return False
        basis[reduced.bit_length()] = reduced
    return True


def set_odds():
    random = Random(1)
    shares = (0.04, 0.056, 0.064)
    failures = dict.fromkeys(shares, 0)
    for _ in range(SHAPES_TRIED):
        size = random.randrange(600 * MIB, GIB)
        geometry = Geometry(size, redundancy=700, chunk=MIB, sidecar=True)
        columns = list(map(geometry.code.column, range(geometry.data_rows)))
        for share in shares * LOSSES_A_SHAPE:
            lost = random.sample(range(size // EXTENT), round(share * size / EXTENT))
            failures[share] += not _rebuilds(geometry, columns, lost)
    rows = [
        [f"{share:.1%}", f"{SHAPES_TRIED * LOSSES_A_SHAPE:,}", failures[share]] for share in shares
    ]
    publish("set-odds", markdown(["lost of a group", "trials", "not wholly rebuilt"], rows))
