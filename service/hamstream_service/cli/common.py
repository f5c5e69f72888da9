"""What the command modules share: how groups, options and paths are declared and read."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

import typer
from typer.core import TyperGroup

from hamstream.errors import UsageError
from hamstream_service.cli.help import HELP_WIDTH, command_with, group_with
from hamstream_service.text import concerning

T = TypeVar("T")

_PlainCommand = command_with(options={})
_PlainGroup = group_with(options={}, commands={})


class _CommandGroup(typer.Typer):
    """A group whose commands lay out their help as `help.py` does."""

    def command(self, *names: Any, **settings: Any) -> Any:
        settings.setdefault("cls", _PlainCommand)
        return super().command(*names, **settings)


def group(
    description: str | None = None, *examples: str, cls: type[TyperGroup] = _PlainGroup
) -> typer.Typer:
    return _CommandGroup(
        cls=cls,
        help=description,
        epilog=example(*examples) if examples else None,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": HELP_WIDTH},
    )


def example(*lines: str) -> str:
    """The end of a command's help. The backspace tells Typer not to wrap these lines."""
    return "\b\nExample:\n" + "\n".join(f"  {line}" for line in lines)


def option(metavar: str, description: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=description)


def read(name: str, parse: Callable[[object], T], value: object) -> T:
    """Parse the value of the flag `name`, which an error then mentions."""
    with concerning(name):
        return parse(value)


def expanded(paths: list[str]) -> list[str]:
    """The paths with wildcards filled in, which the shells of Windows leave to the program."""
    found: list[str] = []
    for path in paths:
        found += _wildcard_matches(path) or [path]
    return found


def _wildcard_matches(path: str) -> list[str]:
    has_wildcard = "*" in path or "?" in path
    if not has_wildcard or os.path.lexists(path):
        return []
    from glob import glob

    with_literal_brackets = path.replace("[", "[[]")
    return sorted(glob(with_literal_brackets))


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
