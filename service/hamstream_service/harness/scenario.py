"""Scenarios as data: reading them from TOML, and judging whether a result meets one."""

from __future__ import annotations

import tomllib
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

from hamstream.buffers import MIB
from hamstream.errors import UsageError
from hamstream_service.text import concerning, read_text, unknown

Measurements: TypeAlias = dict[str, Any]
"""What the workload of a scenario reported, with "outcome", and the counters of the containers."""

# A scenario takes a few lines, so a file larger than this is some other file.
_MAX_FILE_SIZE = MIB
_CHOICES = {
    "workload": ("tcp", "udp", "one-way", "file", "bypass", "own"),
    "event": ("", "restart noise", "partition", "kill server"),
    "outcome": ("intact", "corrupted", "reset", "refused", "unreachable", "passed"),
}


@dataclass(frozen=True)
class Scenario:
    """One `[[scenario]]` table. docs/fault-injection.md describes the keys."""

    name: str = ""
    workload: str = "tcp"
    size: int = 2_000_000  # Bytes of payload.
    noise: str = ""
    proxy: str = ""
    protected: bool = True
    event: str = ""
    pause: int = 3  # Seconds that a partition lasts.
    outcome: str = "intact"
    at_least: dict[str, float] = field(default_factory=dict)
    at_most: dict[str, float] = field(default_factory=dict)
    env: dict[str, str] = field(default_factory=dict)

    def failures_in(self, measured: Measurements) -> list[str]:
        """Return a message for each expectation that is not met."""
        failures = []
        if measured["outcome"] != self.outcome:
            failures.append(f"the outcome is {measured['outcome']}, not {self.outcome}")
        for name, minimum in self.at_least.items():
            if name not in measured:
                failures.append(f"nothing counts {name}")
            elif measured[name] < minimum:
                failures.append(f"{name} is {measured[name]}, below {minimum}")
        for name, maximum in self.at_most.items():
            if name not in measured:
                failures.append(f"nothing counts {name}")
            elif measured[name] > maximum:
                failures.append(f"{name} is {measured[name]}, above {maximum}")
        return failures


def load_scenarios(path: Path) -> list[Scenario]:
    with concerning(str(path)), path.open("rb") as file:
        try:
            document = tomllib.loads(read_text(file, limit=_MAX_FILE_SIZE))
        except tomllib.TOMLDecodeError as error:
            raise UsageError(str(error)) from None
        tables = document.get("scenario")
        if not (isinstance(tables, list) and all(map(_is_named_table, tables))):
            raise UsageError("each scenario is a [[scenario]] table with a name")
        return [_parse_scenario(table) for table in tables]


def _is_named_table(value: object) -> bool:
    return isinstance(value, dict) and "name" in value


def _parse_scenario(table: dict[str, Any]) -> Scenario:
    with concerning(str(table["name"])):
        for key, value in table.items():
            _check_entry(key, value)
        scenario = Scenario(**table)
        # No other workload says when it is under way.
        if scenario.event and scenario.workload not in ("tcp", "own"):
            raise UsageError("an event needs the workload tcp or own")
    return scenario


def _check_entry(key: str, value: Any) -> None:
    """Raise UsageError unless the key is known, and its value has the type of its default."""
    defaults = asdict(Scenario())
    if key not in defaults:
        raise unknown("key", key, defaults)
    expected_type = type(defaults[key])
    if type(value) is not expected_type:
        raise UsageError(f"{key} must be of the type {expected_type.__name__}")
    if key in _CHOICES and value not in _CHOICES[key]:
        raise unknown(key, value, _CHOICES[key])
    holds_bounds = key in ("at_least", "at_most")
    if holds_bounds and not all(isinstance(bound, int | float) for bound in value.values()):
        raise UsageError(f"{key} must hold numbers")
