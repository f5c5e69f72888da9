"""The `admin` commands, on running proxies and relays."""

import os
import re
import stat
from types import SimpleNamespace

import pytest

from tests.aio.rigs import shared_processes
from tests.support import MIB, exchange, free_port, noise_bytes, run, run_json, serving

DATA = noise_bytes(MIB)


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    """A client, a noisy relay and a server, in front of an echo server."""
    with shared_processes(tmp_path_factory) as processes, serving() as port:
        client, noise, server = processes.chain(port, "--ber", "1e-4")
        yield SimpleNamespace(client=client, noise=noise, server=server, target=port)


def test_it_says_when_nothing_is_running(sockets):
    assert "no proxy or relay" in run("admin", "stats", code=4).said


def test_an_instance_that_was_killed_is_passed_over(processes):
    killed = processes.noise(free_port())
    processes.server(free_port())
    killed.kill()
    assert [reply["role"] for reply in run_json("admin", "stats")] == ["server"]


def test_only_its_owner_can_open_an_admin_socket(chain):
    assert stat.S_IMODE(os.stat(chain.client.admin).st_mode) == 0o600


def test_stats_finds_every_instance(chain):
    roles = [reply["role"] for reply in run_json("admin", "stats")]
    assert roles == ["client", "noise", "server"]


def test_stats_shows_the_instances_side_by_side_and_counts_from_a_reset(chain):
    exchange(chain.client.port, b"before the reset")
    run("admin", "reset")
    exchange(chain.client.port, DATA)
    assert chain.server.stats()["bytes_sent"] == MIB
    table = run("admin", "stats").stdout.decode()
    assert re.search(r"bytes_sent +1,048,576 +1,048,576", table)


def test_watch_shows_rates(chain):
    result = run("admin", "watch", "--count", "2", "--interval", "50ms")
    assert "a second" in result.stdout.decode()


def test_set_asks_which_instance_if_several_take_the_key(chain):
    assert "which instance" in run("admin", "set", "r=4", code=2).said


def test_set_suggests_a_key_for_a_misspelt_one(chain):
    assert "did you mean 'latency'" in run("admin", "set", "latncy=1", code=2).said


def test_set_refuses_a_wrong_value(chain):
    assert "not 40" in run("admin", "set", "r=40", "--admin", chain.client.admin, code=2).said


def test_set_changes_the_code_of_a_proxy(chain):
    run("admin", "set", "-r", "4", "--admin", chain.client.admin)
    run("admin", "reset")
    exchange(chain.client.port, DATA)
    (link,) = run_json("admin", "links", "--admin", chain.client.admin)
    assert link["r"] == 4
    overhead_of_r_4 = 16 / 11
    assert chain.client.stats()["wire_bytes_sent"] / MIB > overhead_of_r_4


def test_set_finds_the_one_instance_that_takes_the_key(chain):
    run("admin", "set", "ber=0")
    run("admin", "reset")
    exchange(chain.client.port, DATA)
    assert chain.noise.stats()["flipped_bits"] == 0
    chain.noise.set(ber="1e-4")


def test_an_admin_socket_in_use_is_not_taken_over(chain):
    flags = ["--listen", 0, "--target", chain.target, "--admin", chain.client.admin]
    assert "already in use" in run("noise", *flags, code=4).said


def test_a_port_in_use_is_reported(chain):
    flags = ["--listen", chain.client.port, "--target", chain.target]
    assert "already in use" in run("noise", *flags, code=4).said
