"""The fuzz targets assert for themselves. This replays their findings, and keeps them alive."""

from pathlib import Path
from random import Random

import pytest

from tests.fuzz.targets import TARGETS


@pytest.mark.parametrize(
    "path",
    sorted(Path(__file__).with_name("findings").glob("*-*")),
    ids=lambda path: path.name[:24],
)
def test_what_once_failed_now_passes(path):
    name, _, _ = path.name.partition("-")
    TARGETS[name](path.read_bytes())


def random_script(random):
    """Mostly small bytes, since those choose a target's actions."""
    script = bytearray()
    for _ in range(random.randrange(200)):
        script.append(random.randrange(random.choice([6, 20, 256])))
    return bytes(script)


@pytest.mark.parametrize("name", TARGETS)
def test_random_scripts_pass(name):
    random = Random(0)
    for _ in range(150):
        TARGETS[name](random_script(random))
