"""Lays out `--help`, with long lists of options or commands under headings."""

from __future__ import annotations

from typing import Any

from typer.core import TyperCommand, TyperGroup

HELP_WIDTH = 100

# Each heading, and the names of the parameters or commands under it, with spaces between.
Sections = dict[str, str]
# What is typed, and what it does.
HelpRow = tuple[str, str]


def command_with(options: Sections) -> type[TyperCommand]:
    """A class of command that shows its options in these sections."""

    class SectionedCommand(TyperCommand):
        """Typer makes the instances, so the sections have to come with the class."""

        def format_options(self, ctx: Any, formatter: Any) -> None:
            _write_parameters(self, ctx, formatter, options)

    return SectionedCommand


def group_with(options: Sections, commands: Sections) -> type[TyperGroup]:
    """A class of group that shows its options and its commands in these sections."""

    class SectionedGroup(TyperGroup):
        """Typer makes the instances, so the sections have to come with the class."""

        def format_options(self, ctx: Any, formatter: Any) -> None:
            _write_parameters(self, ctx, formatter, options)
            rows = {}
            for name, command in self.commands.items():
                rows[name] = (name, command.get_short_help_str(HELP_WIDTH))
            _write_sections(formatter, commands, rows, last_heading="Commands")

    return SectionedGroup


def _write_parameters(command: Any, context: Any, formatter: Any, sections: Sections) -> None:
    arguments = {}
    options = {}
    for parameter in command.get_params(context):
        row = parameter.get_help_record(context)
        if not row:
            continue
        if parameter.param_type_name == "argument":
            usage, description = row
            usage, _, _python_type = usage.partition(" <")
            arguments[parameter.name] = (usage, description)
        else:
            options[parameter.name] = row
    _write_sections(formatter, sections={}, rows=arguments, last_heading="Arguments")
    last_heading = "Other options" if sections else "Options"
    _write_sections(formatter, sections, options, last_heading=last_heading)


def _write_sections(
    formatter: Any, sections: Sections, rows: dict[str, HelpRow], *, last_heading: str
) -> None:
    """Rows that no section names go under `last_heading`."""
    remaining = dict(rows)
    for heading, names in sections.items():
        _write_section(formatter, heading, [remaining.pop(name) for name in names.split()])
    _write_section(formatter, last_heading, list(remaining.values()))


def _write_section(formatter: Any, heading: str, rows: list[HelpRow]) -> None:
    if rows:
        with formatter.section(heading):
            formatter.write_dl(rows)
