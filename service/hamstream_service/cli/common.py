"""What the command modules share."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

import typer
from typer.core import TyperGroup

from hamstream.errors import UsageError
from hamstream_service.cli.help import command_with, group_with
from hamstream_service.text import concerning

T = TypeVar("T")


_PlainCommand, _PlainGroup = command_with({}), group_with({}, {})


class _Commands(typer.Typer):
    def command(self, *names: Any, **settings: Any) -> Any:
        return super().command(*names, **{"cls": _PlainCommand, **settings})


def group(
    description: str | None = None, *examples: str, cls: type[TyperGroup] = _PlainGroup
) -> typer.Typer:
    return _Commands(
        cls=cls,
        help=description,
        epilog=example(*examples) if examples else None,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )


def example(*lines: str) -> str:
    return "\b\nExample:\n" + "\n".join(f"  {line}" for line in lines)


def option(metavar: str, description: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=description)


def read(name: str, parse: Callable[[object], T], value: object) -> T:
    with concerning(name):
        return parse(value)


def expanded(paths: list[str]) -> list[str]:
    """With wildcards filled in, which the shells of Windows leave to the program."""
    found: list[str] = []
    for path in paths:
        matches = []
        if ("*" in path or "?" in path) and not os.path.lexists(path):
            from glob import glob

            matches = sorted(glob(path.replace("[", "[[]")))
        found += matches or [path]
    return found


def one_path(path: str) -> str:
    first, *others = expanded([path])
    if others:
        raise UsageError(f"{path} matches {len(others) + 1:,} files: name one")
    return first


def given(context: typer.Context, *others: str) -> dict[str, object]:
    """The options that were set, but for `others`."""
    return {
        key: value
        for key, value in context.params.items()
        if key not in others and value not in (None, False, (), [])
    }


Json = Annotated[bool, typer.Option("--json", help="Print one JSON object a line.")]
Code = Annotated[
    str, option("extended|hamming", "The extended code also flags double errors.", "--code")
]
Admin = Annotated[str | None, option("SOCKET", "The admin socket [default: in a per-user folder].")]
Metrics = Annotated[str | None, option("ADDR", "Serve Prometheus metrics here.")]
Udp = Annotated[bool, typer.Option("--udp", help="Use UDP in place of TCP.")]
