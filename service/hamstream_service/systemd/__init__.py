"""The systemd units, which lie beside this file."""

from __future__ import annotations

import os
from importlib.resources import files

from hamstream.errors import UsageError
from hamstream.storage import create, refuse_existing

# The units set ProtectHome and PrivateTmp, which hide these folders from them.
_HIDDEN = ("/home/", "/root/", "/tmp/", "/var/tmp/")
_UNIT_MODE = 0o644  # systemd warns of units that others cannot read.


def write_units(folder: str, command: str, *, replace: bool) -> list[str]:
    """Write each unit so that it runs `command`. Returns their paths."""
    if not command.isprintable() or set(command) & set("\\\"'"):
        raise UsageError(f"systemd cannot run {command!r}: install hamstream under a plainer path")
    # To systemd a lone % begins a placeholder.
    start = f'ExecStart="{command.replace("%", "%%")}"'
    units = {}
    for unit in files(__name__).iterdir():
        if unit.name.startswith("hamstream-"):
            text = unit.read_text().replace("ExecStart=hamstream", start)
            units[os.path.join(folder, unit.name)] = text
    if not replace:
        for path in units:
            refuse_existing(path)
    os.makedirs(folder, exist_ok=True)
    for path, text in units.items():
        with create(path, replace=replace) as output:
            output.write([text.encode()])
            output.commit(_UNIT_MODE)
    return sorted(units)


def is_hidden_from_units(command: str) -> bool:
    return command.startswith(_HIDDEN)
