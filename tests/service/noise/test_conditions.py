"""Faults as people write them: profiles, mistakes, and values that were meant otherwise."""

import pytest

from hamstream import UsageError
from hamstream_service.noise.conditions import PROFILES
from tests.support import exchange, noise_bytes, run

STREAM_PROFILES = sorted(PROFILES.keys() - {"lossy-wifi"})


@pytest.mark.parametrize("profile", STREAM_PROFILES)
def test_a_protected_link_gets_through_each_profile(protected_link, target, profile):
    data = noise_bytes(3000)
    link = protected_link(*target, profile=profile)
    assert exchange(link.port, data) == data


@pytest.mark.parametrize(
    ("faults", "message"),
    [
        pytest.param({"bre": 1}, "did you mean 'ber'", id="unknown key"),
        pytest.param({"ber": 2}, "between 0 and 1", id="chance above 1"),
        pytest.param({"drop": 0.1}, "--udp", id="key for datagrams"),
        pytest.param({"profile": "x"}, "noisy-uart", id="unknown profile"),
        pytest.param({"ber": "left:0"}, "direction", id="unknown direction"),
        pytest.param({"flips": 9, "window": 1}, "do not fit", id="more flips than bits"),
        pytest.param({"insert": 1, "run": 999}, "16 bytes", id="too much inserted"),
    ],
)
def test_a_bad_fault_is_refused_with_the_reason(noisy_link, target, faults, message):
    with pytest.raises(UsageError, match=message):
        noisy_link(*target, **faults)


def test_a_fixture_warns_of_a_doubtful_value(noisy_link, target):
    with pytest.warns(UserWarning, match="write 100ms"):
        noisy_link(*target, latency=100)


def test_the_commands_warn_of_doubtful_values_and_of_no_others(processes, target_port):
    relay = processes.noise(target_port, "--rate", "115.200")
    assert "for 115,200 write 115200" in relay.log()
    assert "write 20ms" in run("admin", "set", "jitter=down:20").said
    assert "warning" not in run("admin", "set", "latency=0.5", "rate=9.6k").said
