"""Says in a few lines what happened to many files: by name for few, by folder for more."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter
from typing import NamedTuple

from hamstream.files.policy.bundles import (
    FEW_FILES,
    Bundle,
    by_folder,
    common_folder,
    renamed_folder,
)
from hamstream.files.policy.outcomes import Outcome, Remark, Result, Stopped, Strength, Updated
from hamstream.files.policy.update_plan import Action, Condition, Decision, FileState
from hamstream.files.report import Report, Status, is_routine

# For each kind of change: a few screens, past which nobody reads. `--dry-run --json` has them all.
_MAX_LINES = 100

_WORST_LAST: tuple[Status, ...] = (
    "clean",
    "protected",
    "repaired",
    "repairable",
    "unprotected",
    "modified",
    "error",
    "lost",
)


class Rename(NamedTuple):
    """The old path of a file and its new one."""

    old: str
    new: str


def summarise(plan: Sequence[Decision], *, is_done: bool, unchanged: int = 0) -> Iterator[Remark]:
    """Say what an update did, or would do. What it refuses or forces has a report of its own."""
    would = "" if is_done else "would be "
    added = _files(plan, Action.ADD, Condition.NEW)
    # The first time, everything is added, and the count at the end says so.
    if len(added) < len(plan) + unchanged or not is_done:
        yield from _lines(added, f"{would}added")
    yield from _lines(_files(plan, Action.ACCEPT_EDIT, Condition.EDITED), f"{would}changed")
    for bundle in bundle_renames(_renames(plan))[:_MAX_LINES]:
        yield describe_renames(bundle)
    yield from _lines(_files(plan, Action.DROP, Condition.MISSING), f"{would}dropped (deleted)")
    yield from _lines(_files(plan, Action.DROP, Condition.EXCLUDED), f"{would}dropped (excluded)")
    yield from _lines(
        _files(plan, Action.KEEP, Condition.EXCLUDED),
        "excluded, but still in the set until `hamstream protect --update`",
    )
    yield from _lines(
        _files(plan, Action.KEEP, Condition.ORPHANED),
        "gone; an update deletes no sidecar, so restore the one or delete the other",
    )


def folder_report(path: str, outcomes: Iterable[Outcome], *, is_protecting: bool) -> Report:
    """One report for a folder: the worst status, the sums, and the files worth a mention."""
    status: Status = "protected" if is_protecting else "clean"
    notable = []
    count = 0
    size = 0
    margin = 1.0
    changes = Counter[str]()
    for outcome in outcomes:
        if isinstance(outcome, Updated):
            changes += _count_changes(outcome.plan)
        elif isinstance(outcome, Strength):
            margin = min(margin, outcome.margin)
        elif isinstance(outcome, Result | Stopped):
            report = outcome.report
            status = max(status, report.status, key=_WORST_LAST.index)
            count += 1
            size += report.size or 0
            if not is_routine(report):
                notable.append(report)
    if not count and not is_protecting:
        return Report(path, "error", message="there are no files in it, so nothing was checked")
    return Report(
        path,
        status,
        corrected_bits=sum(each.corrected_bits for each in notable),
        double_errors=sum(each.double_errors for each in notable),
        rebuilt_rows=sum(each.rebuilt_rows for each in notable),
        size=size,
        margin=min([margin, *(each.margin for each in notable)]),
        message=", ".join(f"{number:,} {change}" for change, number in changes.items()),
        written_bytes=sum(each.written_bytes for each in notable),
        files=notable,
    )


def _count_changes(plan: Sequence[Decision]) -> Counter[str]:
    return Counter(
        added=sum(action is Action.ADD for _, action in plan),
        changed=sum(action.accepts_a_change for _, action in plan),
        renamed=len(_renames(plan)),
        dropped=sum(action is Action.DROP for _, action in plan),
    )


def bundle_renames(renames: Sequence[Rename]) -> list[Bundle[Rename]]:
    if len(renames) <= FEW_FILES:
        return [Bundle(rename.new, [rename]) for rename in renames]
    return by_folder(
        renames,
        path_of=attrgetter("new"),
        whole_folder_of=lambda rename: renamed_folder(rename.old, rename.new),
    )


def describe_renames(bundle: Bundle[Rename]) -> Remark:
    if len(bundle.items) == 1:
        return Remark(bundle.path, f"renamed from {bundle.items[0].old}")
    old_folder = common_folder(rename.old for rename in bundle.items)
    new_folder = common_folder(rename.new for rename in bundle.items)
    origin = "" if old_folder == new_folder else f" from {old_folder}"
    return Remark(new_folder, f"{len(bundle.items):,} files renamed{origin}")


def _files(plan: Sequence[Decision], action: Action, condition: Condition) -> list[FileState]:
    return [
        file
        for file, planned in plan
        if planned is action and file.condition is condition and file.in_scope
    ]


def _renames(plan: Sequence[Decision]) -> list[Rename]:
    return [Rename(file.renamed_from, file.path) for file, _ in plan if file.renamed_from]


def _lines(files: Sequence[FileState], text: str) -> Iterator[Remark]:
    bundles = by_folder(
        files, path_of=attrgetter("path"), whole_folder_of=attrgetter("gone_folder")
    )
    for bundle in bundles[:_MAX_LINES]:
        count = len(bundle.items)
        yield Remark(bundle.path, text if count == 1 else f"{count:,} files {text}")
    rest = [file.path for bundle in bundles[_MAX_LINES:] for file in bundle.items]
    if rest:
        yield Remark(common_folder(rest), f"{len(rest):,} more {text}")
