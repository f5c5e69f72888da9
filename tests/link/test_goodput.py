"""How much of each kind of line a whole link delivers."""

from statistics import mean

import pytest

from hamstream.faults import Slips
from hamstream.link.wire.escaping import XON_XOFF
from tests.link.lines import model
from tests.link.simulation import SerialWorld, World, flips, no_faults

HALF = {"half_duplex": True}
BRIDGED = {"half_duplex": True, "bridged": True}
LORA = {"half_duplex": True, "line_rate": 2400}
ESCAPED = {"escape": XON_XOFF}

# The line, its flags, the ways that data flows, the seconds to measure, and the least share.
SERIAL_LINES = {
    "rs485 up": (model("rs485"), HALF, "up", 5, 0.75),
    "rs485 down": (model("rs485"), HALF, "down", 5, 0.75),
    "slow rs485": (model("rs485", baud=9600), HALF, "both", 30, 0.60),
    "bridged rs485": (model("rs485", baud=9600), BRIDGED, "both", 30, 0.60),
    "echoing rs485": (model("rs485", echo=True), HALF, "both", 5, 0.75),
    "noisy rs485": (model("rs485", ber=1e-3), HALF, "up", 5, 0.55),
    "distant rs485": (model("rs485", delay=0.05), HALF, "both", 10, 0.75),
    "lora": (model("lora"), LORA, "up", 90, 0.55),
    "lora with short packets": (model("lora", packet=58), LORA, "down", 90, 0.55),
    "lossy lora": (model("lora", loss=0.1), LORA, "up", 200, 0.30),
    "sik": (model("sik"), {}, "both", 40, 2 * 0.70),
    "xonxoff": (model("uart", baud=57600, xonxoff=True), ESCAPED, "up", 10, 0.80),
    "bridge": (model("bridge"), {}, "up", 30, 0.80),
    "satellite": (model("satellite"), {}, "up", 20, 0.85),
}


@pytest.mark.parametrize(
    ("line", "flags", "ways", "seconds", "share"), SERIAL_LINES.values(), ids=SERIAL_LINES
)
def test_a_serial_line_delivers_its_share(line, flags, ways, seconds, share):
    seeds = range(3 if line.ber or line.loss else 1)
    worlds = [SerialWorld(line, seed, **flags) for seed in seeds]
    assert mean(world.goodput(seconds, settle=seconds / 2, ways=ways) for world in worlds) >= share
    assert [world.client_log for world in worlds] == [["up"]] * len(seeds)


def slips(kind):
    return lambda way: [Slips(kind, 1 / 20_000, longest=252, seed=way)]


@pytest.mark.parametrize(
    ("faults", "share"),
    [
        pytest.param(no_faults, 0.94, id="clean"),
        pytest.param(flips(1e-4), 0.91, id="1e-4"),
        pytest.param(slips("lose"), 0.84, id="lost runs"),
        pytest.param(slips("insert"), 0.84, id="added runs"),
    ],
)
def test_a_fast_line_delivers_its_share(faults, share):
    assert World(faults=faults).goodput(15, settle=2) >= share
