"""A proxy's flags and configuration file."""

from types import SimpleNamespace

import pytest

from tests.aio.rigs import shared_processes, write_key
from tests.service.daemon.examples import write_example_configuration
from tests.support import exchange, free_port, run, serving


@pytest.mark.parametrize(
    ("flags", "says"),
    [
        ("--target 1 --escape xon", "xonxoff"),
        ("--target 1 --line-rate 2.4", "at least 20"),
        ("--target 1 --duty-cycle 1%", "needs --line-rate"),
        ("--target 1 --keepalive 0", "between"),
        ("--target a=1 --udp", "NAME=udp:"),
        ("--target 1 --udp --half-duplex", "no meaning"),
    ],
)
def test_a_wrong_flag_for_the_line_is_a_usage_error(flags, says, sockets):
    assert says in run("proxy", "server", "--link", 0, *flags.split(), code=2).said


@pytest.fixture(scope="module")
def configured(tmp_path_factory):
    """A server with two targets that have no name, and an unusual configuration file."""
    with shared_processes(tmp_path_factory) as processes, serving() as port:
        config = processes.folder / "config.toml"
        config.write_text('allow = []\nescape = [0x11, 0x13]\n[listen]\nweb = "0"\n')
        first_target = free_port()
        server = processes.server(first_target, "--target", port, "--config", config)
        yield SimpleNamespace(server=server, first_target=first_target)


def test_an_overridden_target_is_mentioned_at_the_start(configured):
    assert f"--target 127.0.0.1:{configured.first_target} is ignored" in configured.server.log()


def test_an_empty_allow_is_mentioned_at_the_start(configured):
    assert "every address is allowed" in configured.server.log()


def test_forwards_may_be_a_table(configured):
    assert configured.server.port_of("web")


def test_escaped_bytes_may_be_a_list_of_numbers(configured, processes):
    client = processes.client(configured.server.port, "--escape=xonxoff")
    assert exchange(client.port, b"\x11") == b"\x11"


@pytest.mark.parametrize("role", ["client", "server"])
def test_the_manuals_example_configurations_start(processes, here, role):
    config = write_example_configuration(here, role)
    write_key(here / "link.pem")
    addresses = ["--link", 0] if role == "server" else ["--link", free_port(), "--listen", 0]
    proxy = processes.start("proxy", role, "--config", config.name, *addresses)
    assert "with TLS" in proxy.log()


@pytest.mark.parametrize("role", ["server", "client"])
def test_of_two_links_the_last_is_used_and_the_log_says_so(role, processes):
    first = free_port()
    last = free_port()
    daemon = processes.start("proxy", role, "--link", first, "--link", last, "--target", 1)
    assert f"--link {first} is ignored" in daemon.log()
    assert f"the last, {last}, is used" in daemon.log()
    assert daemon.port == last
