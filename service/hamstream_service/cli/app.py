"""The tree of commands. Each imports what it needs when it runs, so that all start quickly."""

from __future__ import annotations

import gc
from typing import Annotated

import typer

import hamstream
from hamstream_service import exits
from hamstream_service.cli import admin, code, files, noise, plan, proxy
from hamstream_service.cli.common import example, group

app = group(
    "Keep bytes intact on media and links that damage them.\n\n"
    "Exit codes: 0 the data is right, 1 damaged but repairable, 2 wrong usage, 3 damaged beyond "
    "repair, 4 anything else.",
    "hamstream demo",
    "hamstream wrap photos.tar",
)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"hamstream {hamstream.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    gc.freeze()
    gc.enable()


@app.command(epilog=example("hamstream demo"))
def demo() -> None:
    """Damage a file and a link, without protection and with it."""
    from hamstream_service.demo import run

    raise typer.Exit(exits.OK if run() else exits.LOST)


for _commands in (files.app, noise.harness_app, plan.app, proxy.keygen_app):
    app.add_typer(_commands)
app.add_typer(noise.app, name="noise")
app.add_typer(proxy.app, name="proxy")
app.add_typer(admin.app, name="admin")
app.add_typer(code.app, name="code")
