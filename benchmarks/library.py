"""A photo library with a recovery set, on the disk and with a cold cache."""

import os
import shutil
from pathlib import Path
from random import Random
from statistics import median

from benchmarks.files import ROUNDS, workspace
from benchmarks.results import markdown, par2, publish, timed
from tests.support import HAMSTREAM, MIB, peak_memory

GIB = 1024 * MIB
VIDEO = "t/2019/06/video.mp4"
VIDEO_SIZE = 110 * MIB
PHOTOS_A_MONTH = 24
IMPORT_SIZE = 100 * MIB
# The folder for temporary files is often in memory.
ON_DISK = "/var/tmp"


def plant_photos(size, folder_of=lambda month: f"t/{2019 + month // 12}/{month % 12 + 1:02}"):
    random = Random(size)
    number = 0
    while size > 0:
        path = Path(folder_of(number // PHOTOS_A_MONTH), f"IMG_{number:05}.jpg")
        path.parent.mkdir(parents=True, exist_ok=True)
        size -= path.write_bytes(os.urandom(min(size, random.randrange(2 * MIB, 7 * MIB))))
        number += 1


def plant_small_files(count):
    for number in range(count):
        folder = Path(f"t/box-{number // 10_000}/album-{number // 100}")
        if number % 100 == 0:
            folder.mkdir(parents=True)
        (folder / f"IMG_{number:07}.jpg").write_bytes(os.urandom(4000))


def drop_cache():
    """Of the files' content. Their names and sizes stay in memory."""
    os.sync()
    for folder, _, names in os.walk("."):
        for name in names:
            descriptor = os.open(os.path.join(folder, name), os.O_RDONLY)
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
            os.close(descriptor)


def size_of(paths):
    return sum(path.stat().st_size for path in paths)


def _beside_par2():
    plant_photos(3 * GIB - VIDEO_SIZE)
    video = os.urandom(VIDEO_SIZE)
    Path(VIDEO).write_bytes(video)
    # What comes first, our command, and par2's.
    works = {
        "first `protect`": (
            "rm -rf t/.hamstream",
            "protect t --set",
            "create -qq -r7 -R p.par2 t/2*",
        ),
        "`verify`": ("true", "verify t", "verify -qq p.par2"),
        "bring back a video of 110 MiB": (f"rm {VIDEO}", "repair t", "repair -qq p.par2"),
    }
    ours = {work: [] for work in works}
    theirs = {work: [] for work in works}
    for _ in range(ROUNDS):
        timed("sh", "-c", "rm -f p*.par2")
        for work, (before, our_words, their_words) in works.items():
            for times, command in (
                (theirs, f"{par2()} {their_words}"),
                (ours, f"{HAMSTREAM} {our_words}"),
            ):
                timed("sh", "-c", before)
                drop_cache()
                times[work].append(timed("sh", "-c", command))
                assert Path(VIDEO).read_bytes() == video

    rows = []
    for work in works:
        our_time = median(ours[work])
        their_time = median(theirs[work])
        ratio = f"{their_time / our_time:.1f} times as fast"
        rows.append([work, f"{our_time:.1f} s", f"{their_time:.1f} s", ratio])
    spaces = (size_of(Path("t/.hamstream").iterdir()), size_of(Path().glob("*.par2")))
    rows.append(["space", *(f"{space / (3 * GIB):.2%}" for space in spaces), ""])
    publish("library", markdown(["3 GiB of photos", "hamstream", "par2 `-r7 -R`", ""], rows))


def _read_from_disk():
    """By this process, and by those that it has waited for."""
    counts = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
    return int(counts["read_bytes"])


def _updates():
    """The tree is of 20 GiB, so a year's folder is 6% of it."""
    changes = {
        "nothing": lambda: None,
        "import 100 MiB as a new folder": lambda: plant_photos(IMPORT_SIZE, lambda _: "t/trip"),
        "import 100 MiB into a year": lambda: plant_photos(IMPORT_SIZE, lambda _: "t/2020/new"),
        "delete one photo": lambda: next(Path("t/2021/03").iterdir()).unlink(),
        "delete a month, of about 100 MiB": lambda: shutil.rmtree("t/2022/03"),
        "rename a year, of 1.3 GiB": lambda: os.rename("t/2023", "t/that year"),
    }
    rows = []
    for name, change in changes.items():
        change()
        drop_cache()
        before = _read_from_disk()
        took = timed(HAMSTREAM, "protect", "--update", "t")
        rows.append([name, f"{(_read_from_disk() - before) / MIB:,.0f} MiB", f"{took:.1f} s"])
    publish("library-updates", markdown(["in 20 GiB", "read from the disk", "time"], rows))


def _costs(name):
    """Of each command on the tree as it is: seconds, and the most memory that any took."""
    commands = [
        "tar c t | cat",
        f"{HAMSTREAM} protect t --set",
        f"{HAMSTREAM} verify t",
        f"echo new > t/new; {HAMSTREAM} protect t --update",
    ]
    times = []
    most = 0
    for command in commands:
        drop_cache()
        took, memory = peak_memory("sh", "-c", command)
        times.append(took)
        most = max(most, memory)
    return name, times, most


def _growth(small, large):
    rows = [
        [name, *(f"{took:.1f} s" for took in times), f"{memory / MIB:.0f} MiB"]
        for name, times, memory in (small, large)
    ]
    ratios = (f"{b / a:.1f}" for a, b in zip(small[1], large[1], strict=True))
    return [*rows, ["times as long", *ratios, ""]]


_GROWTH_HEAD = ["tar", "`protect --set`", "`verify`", "add one file", "memory"]


def library():
    with workspace(ON_DISK):
        _beside_par2()
    with workspace(ON_DISK):
        plant_photos(2 * GIB)
        small = _costs("2 GiB")
    with workspace(ON_DISK):
        plant_photos(20 * GIB)
        large = _costs("20 GiB")
        _updates()
    publish("library-bytes", markdown(["photos", *_GROWTH_HEAD], _growth(small, large)))


def many_files():
    costs = []
    for count in (100_000, 1_000_000):
        with workspace(ON_DISK):
            plant_small_files(count)
            costs.append(_costs(f"{count:,}"))
    publish("library-files", markdown(["files of 4 kB", *_GROWTH_HEAD], _growth(*costs)))
