"""Shows the results of a harness run: as one table, and as JUnit XML."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from hamstream_service.harness.scenario import Measurements, Scenario
from hamstream_service.text import plain, table

# The counters of the column "injected", each with the words that follow its number.
_INJECTED_UNITS = {
    "flipped_bits": "bits",
    "lost_bytes": "B lost",
    "inserted_bytes": "B added",
    "repeated_bytes": "B repeated",
    "dropped_packets": "dropped",
}
# The columns that show one counter each.
_COUNTER_OF_COLUMN = {
    "corrected": "corrected_bits",
    "rebuilt": "rebuilt_rows",
    "flagged": "double_errors",
    "resent": "retransmits",
}
_TEXT_COLUMNS = ("scenario", "injected")
_HEADINGS = (*_TEXT_COLUMNS, *_COUNTER_OF_COLUMN, "goodput", "hash", "")
_HASH_OF_OUTCOME = {"intact": "matched", "corrupted": "differs"}
_MEGABYTE = 1e6


class ScenarioResult(NamedTuple):
    """How one scenario went. It passed if there are no `failures`."""

    scenario: Scenario
    measured: Measurements  # Empty if the scenario could not be run to its end.
    failures: list[str]
    seconds: float
    output: str  # The end of what the workload printed.


def print_results(results: list[ScenarioResult]) -> None:
    """Print the table, then why each scenario that failed did so, and then the totals."""
    rows = [_table_row(result) for result in results]
    print(table([_HEADINGS, *rows], left=len(_TEXT_COLUMNS)))
    failed = [result for result in results if result.failures]
    for result in failed:
        print(_plain_lines(f"{result.scenario.name}: {'; '.join(result.failures)}"))
        for line in result.output.splitlines():
            print(plain(f"    {line.expandtabs()}"))
    print(f"harness: {len(results) - len(failed)} passed, {len(failed)} failed")


def _table_row(result: ScenarioResult) -> list[str]:
    measured = result.measured
    if "rebuilt_frames" in measured:  # One way, whole frames are what parity rebuilds.
        measured = measured | {"rebuilt_rows": measured["rebuilt_frames"]}
    counts = [
        f"{measured[counter]:,}" if counter in measured else "-"
        for counter in _COUNTER_OF_COLUMN.values()
    ]
    goodput = f"{measured['goodput'] / _MEGABYTE:.2f} MB/s" if "goodput" in measured else "-"
    outcome = measured.get("outcome", "error")
    return [
        result.scenario.name,
        _describe_injected(result),
        *counts,
        goodput,
        _HASH_OF_OUTCOME.get(outcome, f"({outcome})"),
        "FAIL" if result.failures else "ok",
    ]


def _describe_injected(result: ScenarioResult) -> str:
    parts = [
        f"{result.measured[counter]:,} {unit}"
        for counter, unit in _INJECTED_UNITS.items()
        if result.measured.get(counter)
    ]
    if result.measured.get("hole"):
        parts.append("a hole")
    if result.scenario.event:
        parts.append(result.scenario.event)
    return ", ".join(parts) or "-"


def write_junit(path: Path, results: list[ScenarioResult]) -> None:
    failed = [result for result in results if result.failures]
    suite = ElementTree.Element(
        "testsuite", name="harness", tests=str(len(results)), failures=str(len(failed))
    )
    for result in results:
        suite.append(_junit_case(result))
    path.parent.mkdir(parents=True, exist_ok=True)
    ElementTree.ElementTree(suite).write(path, encoding="utf-8", xml_declaration=True)


def _junit_case(result: ScenarioResult) -> ElementTree.Element:
    case = ElementTree.Element(
        "testcase",
        classname="harness",
        name=plain(result.scenario.name),
        time=f"{result.seconds:.1f}",
    )
    if result.failures:
        ElementTree.SubElement(case, "failure", message=plain("; ".join(result.failures)))
    system_out = ElementTree.SubElement(case, "system-out")
    system_out.text = _plain_lines(f"{result.output}{result.measured}")
    return case


def _plain_lines(text: str) -> str:
    """Spell out control characters other than line ends, which suit neither XML nor a terminal."""
    return "\n".join(plain(line) for line in text.splitlines())
