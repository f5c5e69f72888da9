"""Scenarios as data, and the judgement of their results."""

from __future__ import annotations

import tomllib
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from hamstream.errors import UsageError
from hamstream_service.text import concerning, read_text, unknown

_CHOICES = {
    "workload": ("tcp", "udp", "file", "bypass", "own"),
    "event": ("", "restart noise", "partition", "kill server"),
    "outcome": ("intact", "corrupted", "reset", "refused", "unreachable", "passed"),
}


@dataclass(frozen=True)
class Scenario:
    name: str = ""
    workload: str = "tcp"
    size: int = 2_000_000
    noise: str = ""
    proxy: str = ""
    protected: bool = True
    event: str = ""
    pause: int = 3
    outcome: str = "intact"
    at_least: dict[str, float] = field(default_factory=dict)
    at_most: dict[str, float] = field(default_factory=dict)
    env: dict[str, str] = field(default_factory=dict)

    def faults_in(self, result: dict[str, Any]) -> list[str]:
        found = (
            []
            if result["outcome"] == self.outcome
            else [f"the outcome is {result['outcome']}, not {self.outcome}"]
        )
        for bounds, sign, word in (self.at_least, 1, "below"), (self.at_most, -1, "above"):
            for name, bound in bounds.items():
                if name not in result:
                    found.append(f"nothing counts {name}")
                elif sign * result[name] < sign * bound:
                    found.append(f"{name} is {result[name]}, {word} {bound}")
        return found


def load(path: Path) -> list[Scenario]:
    with concerning(str(path)), path.open("rb") as file:
        try:
            tables = tomllib.loads(read_text(file, 1 << 20)).get("scenario")
        except tomllib.TOMLDecodeError as error:
            raise UsageError(str(error)) from None
        if not isinstance(tables, list) or not all(
            isinstance(table, dict) and "name" in table for table in tables
        ):
            raise UsageError("each scenario is a [[scenario]] table with a name")
        return list(map(_scenario, tables))


def _scenario(table: dict[str, Any]) -> Scenario:
    usual = {each.name: getattr(Scenario(), each.name) for each in fields(Scenario)}
    with concerning(str(table["name"])):
        for key, value in table.items():
            if key not in usual:
                raise unknown("key", key, usual)
            if type(value) is not type(usual[key]):
                raise UsageError(f"{key} must be of the type {type(usual[key]).__name__}")
            if key in _CHOICES and value not in _CHOICES[key]:
                raise unknown(key, value, _CHOICES[key])
            if key.startswith("at_") and not all(
                isinstance(bound, int | float) for bound in value.values()
            ):
                raise UsageError(f"{key} must hold numbers")
        if table.get("event") and table.get("workload", "tcp") not in ("tcp", "own"):
            raise UsageError("an event needs the workload tcp or own")
    return Scenario(**table)
