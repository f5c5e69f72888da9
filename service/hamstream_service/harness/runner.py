"""Runs the scenarios in containers, prints one table and writes JUnit XML."""

from __future__ import annotations

import signal
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from hamstream.errors import explain
from hamstream_service.harness.commands import FILES, HarnessError
from hamstream_service.harness.scenario import Scenario, load
from hamstream_service.harness.stack import Stack
from hamstream_service.text import plain, say, table, unknown

_INJECTED = {
    "flipped_bits": "bits",
    "lost_bytes": "B lost",
    "inserted_bytes": "B added",
    "repeated_bytes": "B repeated",
    "dropped_packets": "dropped",
}
_COUNTED = ("corrected_bits", "rebuilt_rows", "double_errors", "retransmits")
_HASH = {"intact": "matched", "corrupted": "differs"}


class Run(NamedTuple):
    scenario: Scenario
    result: dict[str, Any]
    faults: list[str]
    seconds: float
    output: str  # the end of what the workload printed

    def row(self) -> list[str]:
        result = self.result
        injected = [f"{result[key]:,} {unit}" for key, unit in _INJECTED.items() if result.get(key)]
        injected += ["a hole"] if result.get("hole") else []
        return [
            self.scenario.name,
            ", ".join(filter(None, [*injected, self.scenario.event])) or "-",
            *(f"{result[key]:,}" if key in result else "-" for key in _COUNTED),
            f"{result['goodput'] / 1e6:.2f} MB/s" if "goodput" in result else "-",
            _HASH.get(result.get("outcome", ""), f"({result.get('outcome', 'error')})"),
            "FAIL" if self.faults else "ok",
        ]


def _run(stack: Stack, scenario: Scenario) -> Run:
    say(f"running: {scenario.name}")
    began = time.monotonic()
    try:
        result, output = stack.run(scenario), stack.output
        faults = scenario.faults_in(result)
    except HarnessError as error:
        result, faults, output = {}, [str(error)], stack.output
    return Run(scenario, result, faults, time.monotonic() - began, output)


def _write_junit(path: Path, runs: list[Run]) -> None:
    failures = sum(bool(run.faults) for run in runs)
    suite = ElementTree.Element(
        "testsuite", name="harness", tests=str(len(runs)), failures=str(failures)
    )
    for run in runs:
        case = ElementTree.SubElement(
            suite,
            "testcase",
            classname="harness",
            name=plain(run.scenario.name),
            time=f"{run.seconds:.1f}",
        )
        if run.faults:
            ElementTree.SubElement(case, "failure", message=plain("; ".join(run.faults)))
        ElementTree.SubElement(case, "system-out").text = _plain_lines(f"{run.output}{run.result}")
    path.parent.mkdir(parents=True, exist_ok=True)
    ElementTree.ElementTree(suite).write(path, encoding="utf-8", xml_declaration=True)


def _plain_lines(text: str) -> str:
    return "\n".join(map(plain, text.splitlines()))


def run(names: list[str], path: str | None, junit: str, build: Callable[[], None] | None) -> bool:
    """Says whether all passed. Raises a UsageError, and so exits 2, if it cannot run at all."""
    try:
        scenarios = load(Path(path or FILES / "scenarios.toml"))
    except OSError as error:
        raise HarnessError(explain(error)) from None
    known = [each.name for each in scenarios]
    for name in set(names).difference(known):
        raise unknown("scenario", name, known)
    stack = Stack()
    if build:
        build()
    try:
        runs = [_run(stack, each) for each in scenarios if each.name in (names or known)]
    finally:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
        stack.remove()
    _print(runs)
    _write_junit(Path(junit), runs)
    return bool(runs) and not any(each.faults for each in runs)


def _print(runs: list[Run]) -> None:
    head = [
        "scenario",
        "injected",
        "corrected",
        "rebuilt",
        "flagged",
        "resent",
        "goodput",
        "hash",
        "",
    ]
    print(table([head, *(run.row() for run in runs)], left=2))
    failed = [run for run in runs if run.faults]
    for run in failed:
        print(_plain_lines(f"{run.scenario.name}: {'; '.join(run.faults)}"))
        for line in run.output.splitlines():
            print(plain(f"    {line.expandtabs()}"))
    print(f"harness: {len(runs) - len(failed)} passed, {len(failed)} failed")
