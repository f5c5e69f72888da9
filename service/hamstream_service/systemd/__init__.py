"""The systemd units, which lie beside this file."""

from __future__ import annotations

import os
from importlib.resources import files

from hamstream.errors import UsageError
from hamstream.storage import create, refuse_existing

_HIDDEN = ("/home/", "/root/", "/tmp/", "/var/tmp/")  # by ProtectHome and PrivateTmp


def write_units(folder: str, command: str, replace: bool) -> list[str]:
    """Write each unit so that it runs `command`. Returns their paths."""
    if not command.isprintable() or set(command) & set("\\\"'"):
        raise UsageError(f"systemd cannot run {command!r}: install hamstream under a plainer path")
    start = f'ExecStart="{command.replace("%", "%%")}"'
    units = {
        os.path.join(folder, unit.name): unit.read_text().replace("ExecStart=hamstream", start)
        for unit in files(__name__).iterdir()
        if unit.name.startswith("hamstream-")
    }
    for path in () if replace else units:
        refuse_existing(path)
    os.makedirs(folder, exist_ok=True)
    for path, text in units.items():
        with create(path, replace) as output:
            output.write([text.encode()])
            output.commit(0o644)
    return sorted(units)


def is_hidden_from_units(command: str) -> bool:
    return command.startswith(_HIDDEN)
