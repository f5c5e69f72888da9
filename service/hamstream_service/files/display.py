"""Prints the outcomes of a run, as lines for people or as JSON.

Damage is shown as it is found. Files that are renamed, missing or new come by the folderful, so
their lines are held back, and one then speaks for each folder.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from operator import attrgetter
from typing import NamedTuple

from hamstream import files
from hamstream.files import (
    Outcome,
    Remark,
    Rename,
    Report,
    Request,
    Result,
    Scrubbed,
    Skipped,
    SkipReason,
    Stopped,
    Strength,
    Updated,
)
from hamstream_service.files.reporting import (
    damage_map,
    line,
    print_report,
    scrub_line,
    strength_line,
    what_rebuild_gains,
)
from hamstream_service.text import say
from hamstream_service.units import count_of, format_size

# This bounds the memory. Past it, a folder may get more than one line.
_MAX_HELD = 100_000
# What was skipped for one reason is counted, and this many are named.
_SKIPPED_NAMED = 3

_OF_MANY = {
    "lost": "are missing, and cannot be brought back",
    "repairable": "are missing, and `hamstream repair` brings them back",
    "repaired": "were missing, and are back",
    "unprotected": "are new: `hamstream protect` covers them",
}


class DisplayOptions(NamedTuple):
    """The flags that say how to print."""

    as_json: bool = False
    draw_map: bool = False
    quiet: bool = False  # Say nothing of what is well.


class Display:
    """Takes each outcome as it comes. `finish` prints what was held back."""

    def __init__(self, request: Request, options: DisplayOptions, *, is_one_file: bool) -> None:
        self.has_spoken_of_trouble = False
        self._request = request
        self._options = options
        self._is_one_file = is_one_file
        self._held: dict[str, list[Result]] = defaultdict(list)  # By status.
        self._skipped = Counter[SkipReason]()
        self._skipped_examples: dict[SkipReason, list[str]] = defaultdict(list)
        self._remarks: list[Remark] = []

    def add(self, outcome: Outcome) -> None:
        if isinstance(outcome, Result):
            self._add_result(outcome)
        elif isinstance(outcome, Skipped):
            self._add_skipped(outcome)
        elif isinstance(outcome, Updated):
            self._add_update(outcome)
        elif isinstance(outcome, Stopped):
            for remark in files.summarise(outcome.plan, is_done=False):
                _say_remark(remark)
            self._show(outcome.report)
        elif isinstance(outcome, Strength):
            self._add_strength(outcome)
        elif isinstance(outcome, Scrubbed):
            self._remarks.append(Remark(outcome.path, scrub_line(outcome)))
        else:
            self._remarks.append(outcome)

    def finish(self) -> None:
        self._show_held()
        for reason, count in self._skipped.items():
            examples = self._skipped_examples[reason]
            more = f" and {count - len(examples):,} more" if count > len(examples) else ""
            say(f"{', '.join(examples)}{more}: skipped: {reason.value}")
        for remark in self._remarks:
            _say_remark(remark)

    def _add_result(self, result: Result) -> None:
        report = result.report
        is_routine = files.is_routine(report)
        is_only_renamed = not is_routine and files.is_routine(report._replace(renamed_from=None))
        if is_routine or is_only_renamed:
            if self._options.quiet:
                return
        else:
            self.has_spoken_of_trouble = True

        if self._options.as_json or (self._is_one_file and not result.gone_folder):
            self._show(report)
        elif is_only_renamed:
            # The summary of an update has its renames already.
            if report.status != "protected":
                self._hold(result)
        elif result.is_file and _comes_by_the_folderful(report):
            self._hold(result)
        elif not is_routine:
            self._show(report)

    def _add_skipped(self, skipped: Skipped) -> None:
        if skipped.reason is SkipReason.LINK and self._options.as_json:
            if not self._options.quiet:
                message = f"skipped: {skipped.reason.value}"
                print_report(Report(skipped.path, "unprotected", message=message))
            return
        self._skipped[skipped.reason] += 1
        if self._skipped[skipped.reason] <= _SKIPPED_NAMED:
            self._skipped_examples[skipped.reason].append(skipped.path)

    def _add_update(self, updated: Updated) -> None:
        plan, unchanged = updated
        dry_run = self._request.dry_run
        if dry_run and self._options.as_json and not self._options.quiet:
            for report in files.dropped_reports(plan):
                print_report(report)
        # The report on a file that was named alone says it all.
        if not self._is_one_file or len(plan) + unchanged > 1:
            self._remarks += files.summarise(plan, is_done=not dry_run, unchanged=unchanged)

    def _add_strength(self, strength: Strength) -> None:
        # `protect` does not read every file, and so does not know the margin.
        if self._request.verb != "protect":
            self._remarks.append(Remark(strength.path, strength_line(strength)))
        if strength.rebuild:
            text = f"its set is of version 1: {what_rebuild_gains(strength)}"
            self._remarks.append(Remark(strength.path, text))

    def _hold(self, result: Result) -> None:
        held = self._held[result.report.status]
        held.append(result)
        if len(held) >= _MAX_HELD:
            self._show_held()

    def _show_held(self) -> None:
        self._show_renamed([result.report for result in self._held.pop("clean", [])])
        for status, results in self._held.items():
            bundles = files.by_folder(results, attrgetter("report.path"), attrgetter("gone_folder"))
            for bundle in bundles:
                reports = [result.report for result in bundle.items]
                if len(reports) == 1:
                    self._show(reports[0])
                    continue
                size = sum(report.size or 0 for report in reports)
                amount = count_of(len(reports), "file")
                if size:
                    amount += f" ({format_size(size)})"
                say(f"{bundle.path}: {status}: {amount} {_OF_MANY[status]}")
        self._held.clear()

    def _show_renamed(self, reports: list[Report]) -> None:
        by_path = {report.path: report for report in reports}
        renames = [Rename(report.renamed_from or "", report.path) for report in reports]
        for bundle in files.bundle_renames(renames):
            if len(bundle.items) == 1:
                self._show(by_path[bundle.path])
            else:
                path, text = files.describe_renames(bundle)
                say(f"{path}: clean: {text}")

    def _show(self, report: Report) -> None:
        as_json = self._options.as_json
        if as_json:
            print_report(report)
        else:
            say(f"hamstream: {line(report)}" if report.status == "error" else line(report))
        has_damage = report.damaged_ranges or report.lost_ranges
        if self._options.draw_map and (has_damage or (self._is_one_file and report.size)):
            write = say if as_json else print
            for row in damage_map(report).splitlines():
                write(row)


def _comes_by_the_folderful(report: Report) -> bool:
    return report.status == "unprotected" or (report.missing and report.status in _OF_MANY)


def _say_remark(remark: Remark) -> None:
    say(f"{remark.path}: {remark.text}")
