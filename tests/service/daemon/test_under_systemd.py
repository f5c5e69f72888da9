"""The units that `hamstream systemd` writes, and a proxy that is started as they would start it."""

import re
import subprocess
from fnmatch import fnmatch
from pathlib import Path

import pytest

from hamstream_service.daemon import admin_client
from tests.service.daemon.examples import write_example_configuration
from tests.support import HAMSTREAM, free_port, run, tool

SERVER_COMMAND = ("proxy", "server", "--config", "server.toml", "--link", 0)


@pytest.fixture(scope="module")
def units(tmp_path_factory):
    """A folder with the units in it."""
    folder = tmp_path_factory.mktemp("units")
    run("systemd", folder)
    return folder


@pytest.fixture
def server_unit(units):
    return (units / "hamstream-server@.service").read_text()


@pytest.fixture
def credentials(here, monkeypatch):
    """The folder of a unit's credentials. The configuration names a key that is not beside it."""
    write_example_configuration(here, "server")
    folder = here / "credentials"
    folder.mkdir()
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(folder))
    return folder


def unit_setting(unit, prefix):
    return re.search(f"{prefix}(.*)", unit)[1]


def test_the_units_run_this_installation(units):
    assert f'ExecStart="{HAMSTREAM}" verify' in (units / "hamstream-verify@.service").read_text()


def test_units_are_overwritten_only_by_force(units):
    assert "exists" in run("systemd", units, code=4).said
    run("systemd", units, "--force")


def test_systemd_finds_no_fault_in_the_units(units):
    instances = [str(unit).replace("@.", "@example.") for unit in units.iterdir()]
    assert len(instances) == 4
    command = [tool("systemd-analyze"), "verify", *instances]
    result = subprocess.run(command, capture_output=True, text=True)
    assert [line for line in result.stderr.splitlines() if "hamstream" in line] == []
    assert result.returncode == 0


def test_a_unit_without_its_key_fails_and_is_not_restarted(server_unit, credentials, sockets):
    placeholder = unit_setting(server_unit, "SetCredential=link.pem:")
    (credentials / "link.pem").write_text(placeholder)
    assert "link.pem: No such file" in run(*SERVER_COMMAND, code=4).said
    assert "4" in unit_setting(server_unit, "RestartPreventExitStatus=").split()


def test_a_unit_takes_its_key_from_systemd(credentials, processes):
    (credentials / "link.pem").write_text("-")
    run("keygen", "-o", credentials / "link.pem", "--force")
    assert "with TLS" in processes.start(*SERVER_COMMAND).log()


def test_the_admin_socket_of_a_unit_is_found(server_unit, processes, here, monkeypatch):
    template = re.search(r"--admin (\S+)", server_unit)[1]
    path = template.replace("%t", "/run").replace("%i", "radio")
    assert fnmatch(path, admin_client._UNIT_SOCKETS)
    # The current folder stands in for the root.
    Path(f".{path}").parent.mkdir(parents=True)
    monkeypatch.setattr(admin_client, "_UNIT_SOCKETS", f".{admin_client._UNIT_SOCKETS}")
    processes.server(free_port(), "--admin", f".{path}")
    replies = admin_client.ask_all(path=None, command="stats")
    assert [reply["role"] for reply in replies] == ["server"]
