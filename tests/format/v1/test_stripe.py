"""A stripe's data lasts for as long as its segment says."""

import io
import time
from pathlib import Path

import pytest

from hamstream.faults import Flips
from hamstream.files import decode, encode
from hamstream.format import choose_settings
from hamstream.storage.output import NewFile, Output
from tests.format.large_files import holds
from tests.support import MIB, noise_bytes

SETTINGS = choose_settings(version=1)._replace(frames=3)
STRIPE_DATA = 3 * 120 * 4096


class SlowFile(NewFile):
    def write(self, chunks):
        time.sleep(0.03)  # Long enough for the decoder to finish the next stripe meanwhile.
        super().write(chunks)


@pytest.mark.parametrize("size", [12 * MIB + 5, 6 * STRIPE_DATA], ids=["long last", "all alike"])
@pytest.mark.parametrize("ber", [0, 1e-7, 1e-5], ids=["none damaged", "some", "all"])
def test_a_slow_disk_still_gets_each_stripe_as_it_was_checked(here, size, ber):
    data = noise_bytes(size)
    wrapped = io.BytesIO()
    encode(io.BytesIO(data), Output(wrapped), SETTINGS)
    damaged = Flips(ber, seed=1)(wrapped.getvalue())
    with SlowFile("out", replace=False) as output:
        decode(io.BytesIO(damaged), output, "")
    assert holds(Path("out"), data)
