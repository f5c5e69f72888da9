"""A line that needs a flag has it named, and no other line does."""

from random import Random

import pytest

from tests.link.lines import model
from tests.link.simulation import SerialWorld


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("line", "flag"),
    [
        pytest.param(model("rs485"), "--half-duplex", id="rs485"),
        pytest.param(model("rs485", baud=9600), "--half-duplex", id="slow rs485"),
        pytest.param(model("lora"), "--half-duplex", id="lora"),
        pytest.param(model("uart", baud=57600, xonxoff=True), "--escape xonxoff", id="xonxoff"),
    ],
)
def test_a_missing_flag_is_named(line, flag, seed):
    world = SerialWorld(line, seed)
    near, far = world.pair()
    near.stream.write(Random(seed).randbytes(200_000))
    far.echo = True

    def names_it(end, log):
        return flag in (end.advice or "") and end.advice in log

    def both_name_it():
        return names_it(world.client, world.client_log) and names_it(world.server, world.server_log)

    limit = 20 + 30_000 / line.capacity
    assert world.run(limit, both_name_it), (world.client_log, world.server_log)


@pytest.mark.parametrize(
    "line",
    [model("uart", ber=3e-3), model("uart", ber=1e-2), model("sik"), model("sik", loss=0.05)],
    ids=["noise", "heavy noise", "sik", "lossy sik"],
)
def test_other_trouble_is_not_blamed_on_a_flag(line):
    world = SerialWorld(line)
    world.goodput(20, settle=0, ways="both")
    assert world.client_log == world.server_log == ["up"]
