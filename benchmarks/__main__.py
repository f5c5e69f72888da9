"""python -m benchmarks [NAME...]"""

import sys

from benchmarks import (
    air,
    devices,
    files,
    library,
    lines,
    links,
    noise,
    one_way,
    picture,
    placement,
    release,
    sets,
)
from benchmarks.results import machine, publish

EVERY = [files.speed, files.scale, files.survival, files.odds, sets.sets, release.release]
EVERY += [library.library, library.many_files, placement.placement, placement.set_odds]
EVERY += [links.loopback, links.goodput, lines.lines, links.streams, links.datagrams, noise.noise]
EVERY += [air.air_time, air.coming_up, one_way.one_way]
EVERY += [devices.devices, devices.zmodem, release.release_links, picture.picture]

names = [benchmark.__name__ for benchmark in EVERY]
if not set(sys.argv[1:]) <= set(names):
    sys.exit(f"choose from: {' '.join(names)}")
publish("machine", machine())
for benchmark in EVERY:
    if benchmark.__name__ in (sys.argv[1:] or names):
        benchmark()
