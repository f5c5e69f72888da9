"""Shows what `protect`, `verify` and `repair` make of many files, and gives the exit code."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator, Sequence

from hamstream import files
from hamstream.errors import HamstreamError, UsageError
from hamstream.files import Job, Remark, Report, Skipped
from hamstream_service import exits
from hamstream_service.files.attention import Attention
from hamstream_service.files.convert import STANDARD, open_input
from hamstream_service.files.progress import Bar
from hamstream_service.files.reporting import damage_map, line, print_report
from hamstream_service.text import say
from hamstream_service.units import count_of, format_size

_SMALL, _MANY = 80 * 1024, 20


def run(
    job: Job, paths: Sequence[str], jobs: int = 1, as_json: bool = False, draw: bool = False
) -> int:
    if STANDARD in paths and (job.verb != "verify" or len(paths) > 1):
        raise UsageError("only `verify -`, with no other path, reads standard input")
    if job.verb == "protect" and len(paths) == 1 and files.is_sidecar(paths[0]):
        raise UsageError(f"{paths[0]} is a sidecar, which protects itself: name the original")
    single = len(paths) == 1 and not os.path.isdir(paths[0])
    tally = _Tally(job, paths)
    with Bar(job.verb, lambda: files.total_size(job, paths) or None) as bar:
        if paths[0] == STANDARD:
            outcomes: Iterator[Report | Skipped | Remark] = _verify_input(bar)
        else:
            outcomes = files.perform(job, paths, 1 if single else jobs, bar)
        for outcome in outcomes:
            tally.add(outcome)
            _show(outcome, single, as_json, draw)
    return tally.conclude(single, as_json)


def _verify_input(bar: Bar) -> Iterator[Report]:
    try:
        yield files.verify_stream(open_input(STANDARD), STANDARD, bar)
    except (HamstreamError, OSError, MemoryError) as error:
        yield files.failure(STANDARD, error)


def _show(outcome: Report | Skipped | Remark, single: bool, as_json: bool, draw: bool) -> None:
    if isinstance(outcome, Remark):
        say(f"{outcome.path}: {outcome.text}")
        return
    if isinstance(outcome, Skipped) and not outcome.is_file:
        say(f"{outcome.path}: skipped: {outcome.reason}")
        return
    report = outcome
    if isinstance(report, Skipped):
        report = Report(report.path, "unprotected", message=f"skipped: {report.reason}")
    if as_json:
        print_report(report)
    elif single or not files.is_routine(report):
        say(("hamstream: " if report.status == "error" else "") + line(report))
    if draw and (report.damaged_ranges or report.lost_ranges or (single and report.size)):
        for row in damage_map(report).splitlines():
            (say if as_json else print)(row)


class _Tally:
    def __init__(self, job: Job, paths: Sequence[str]) -> None:
        self._job, self._paths = job, paths
        self._code, self._size, self._statuses = exits.OK, 0, Counter[str]()
        self._attention, self._small, self._has_set = Attention(), 0, False
        self._found_in = dict.fromkeys(filter(os.path.isdir, paths), False)

    def add(self, outcome: Report | Skipped | Remark) -> None:
        if isinstance(outcome, Remark):
            self._has_set = True
            return
        if isinstance(outcome, Skipped):
            self._statuses["skipped"] += outcome.is_file
            return
        code = exits.of_status(outcome.status)
        # Exit 1 is verify's alone: to `protect`, damage means that it could not do its work.
        if self._job.verb == "protect" and code == exits.REPAIRABLE:
            code = exits.OTHER
        self._code = exits.worst(self._code, code)
        self._size += outcome.size or 0
        self._statuses[outcome.status] += 1
        self._small += outcome.status == "protected" and (outcome.size or 0) < _SMALL
        self._attention.add(outcome)
        for top in [top for top, found in self._found_in.items() if not found]:
            self._found_in[top] = _lies_in(outcome.path, top)

    def conclude(self, single: bool, as_json: bool) -> int:
        statuses = +self._statuses
        if not single:
            counts = "".join(f", {count:,} {status}" for status, count in statuses.most_common())
            say(f"{count_of(statuses.total(), 'file')} ({format_size(self._size)}){counts}")
        empty = [top for top, found in self._found_in.items() if not found]
        if not (empty or statuses):
            empty = list(self._paths[:1])
        for path in empty if self._job.verb != "protect" else ():
            say(f"hamstream: {path}: nothing was checked: is it mounted, and not all excluded?")
            self._code = exits.worst(self._code, exits.OTHER)
        if self._small >= _MANY and not self._has_set:
            say(
                f"{self._small:,} files are too small for a sidecar to replace a lost sector: "
                "`hamstream protect --set` does better, in less space"
            )
        if self._code == exits.REPAIRABLE and not as_json:
            say("all of the damage can be repaired: run `hamstream repair` before more comes")
        if not single and not as_json:
            self._attention.show()
        return self._code


def _lies_in(path: str, folder: str) -> bool:
    inner, outer = (os.path.join(os.path.realpath(each), "") for each in (path, folder))
    return inner.startswith(outer) or os.path.basename(outer[:-1]) == ".hamstream"
