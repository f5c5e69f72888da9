"""The tree of commands. Each imports what it needs when it runs, so that all start quickly."""

from __future__ import annotations

import gc
import os
import sys
from typing import Annotated

import typer

import hamstream
from hamstream_service import exits
from hamstream_service.cli import admin, code, files, noise, plan, proxy
from hamstream_service.cli.common import example, group
from hamstream_service.cli.help import group_with
from hamstream_service.text import say

app = group(
    "Keep bytes intact on media and links that damage them.\n\n"
    "Exit codes: 0 the data is right, 1 damaged but repairable, 2 wrong usage, 3 damaged beyond "
    "repair, 4 anything else.",
    "hamstream demo",
    "hamstream protect ~/Pictures --set",
    "hamstream verify ~/Pictures",
    cls=group_with(
        options={},
        commands={
            "Files": "protect verify repair wrap unwrap info",
            "Links": "proxy keygen admin",
            "Faults, for testing": "damage noise harness",
            "Learning and setting up": "demo plan code systemd",
        },
    ),
)


def _version(wanted: bool) -> None:  # noqa: FBT001 (Typer calls it)
    if wanted:
        print(f"hamstream {hamstream.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    *,
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    # The collector has been off while the modules loaded. It need never look at what they made.
    gc.freeze()
    gc.enable()


@app.command(epilog=example("hamstream demo"))
def demo() -> None:
    """Damage a file and a link, without protection and with it."""
    from hamstream_service.demo import run

    raise typer.Exit(exits.OK if run() else exits.LOST)


@app.command(epilog=example("sudo hamstream systemd /etc/systemd/system"))
def systemd(
    folder: Annotated[str, typer.Argument(metavar="FOLDER", help="Where to write them.")],
    *,
    force: Annotated[bool, typer.Option("--force", help="Overwrite units that exist.")] = False,
) -> None:
    """Write systemd units for the proxies and for a regular check."""
    from hamstream_service.systemd import is_hidden_from_units, write_units

    command = _own_path()
    for path in write_units(folder, command, replace=force):
        say(f"{path}: written")
    if is_hidden_from_units(command):
        say(
            f"warning: they run {command}, where a unit may not look: install hamstream under "
            "/opt or /usr/local, and write them again"
        )


def _own_path() -> str:
    """The path of the `hamstream` command, even if this was started as a module."""
    if os.path.basename(sys.argv[0]) == "hamstream":
        return os.path.realpath(sys.argv[0])
    from sysconfig import get_path

    return os.path.join(get_path("scripts"), "hamstream")


for _commands in (files.app, noise.harness_app, plan.app, proxy.keygen_app):
    app.add_typer(_commands)
app.add_typer(noise.app, name="noise")
app.add_typer(proxy.app, name="proxy")
app.add_typer(admin.app, name="admin")
app.add_typer(code.app, name="code")
