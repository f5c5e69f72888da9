"""Long lists in `--help`, under headings."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from typer.core import TyperCommand, TyperGroup

# Each heading, and the names of the parameters or commands under it.
Sections = dict[str, str]


def _write(formatter: Any, sections: Sections, rows: dict[str, Any], rest: str) -> None:
    def section(title: str, names: Iterable[str]) -> None:
        if chosen := [rows.pop(name) for name in names]:
            with formatter.section(title):
                formatter.write_dl(chosen)

    for title, names in sections.items():
        section(title, names.split())
    section(rest, list(rows))


def _write_options(command: Any, context: Any, formatter: Any, sections: Sections) -> None:
    records = {each: each.get_help_record(context) for each in command.get_params(context)}
    arguments, options = {}, {}
    for each, record in records.items():
        if record and each.param_type_name == "argument":
            arguments[each.name] = record[0].partition(" <")[0], record[1]  # without Python's type
        elif record:
            options[each.name] = record
    _write(formatter, {}, arguments, "Arguments")
    _write(formatter, sections, options, "Other options" if sections else "Options")


def command_with(options: Sections) -> type[TyperCommand]:
    class Command(TyperCommand):
        def format_options(self, ctx: Any, formatter: Any) -> None:
            _write_options(self, ctx, formatter, options)

    return Command


def group_with(options: Sections, commands: Sections) -> type[TyperGroup]:
    class Group(TyperGroup):
        def format_options(self, ctx: Any, formatter: Any) -> None:
            _write_options(self, ctx, formatter, options)
            rows = {
                name: (name, each.get_short_help_str(100)) for name, each in self.commands.items()
            }
            _write(formatter, commands, rows, "Commands")

    return Group
