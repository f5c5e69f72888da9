"""Decides what a repair will write to one file."""

from __future__ import annotations

from typing import NamedTuple

from hamstream.files.policy.findings import Difference, Evidence, Findings, Tail
from hamstream.files.policy.symptoms import Symptom
from hamstream.files.policy.times import TimeMatch, compare_times
from hamstream.files.policy.verdict import Verdict
from hamstream.ranges import total
from hamstream.storage.change import Change


class Step(NamedTuple):
    """What to make of one file."""

    change: Change
    mtime_ns: int
    discards: bool  # The bytes that it replaces may be somebody's work.
    notes: tuple[str, ...] = ()


class Refusal(NamedTuple):
    reason: str


def may_repair(verdict: Verdict, *, force: bool) -> bool:
    """What may be an edit is reverted only on request."""
    return force or not verdict.may_be_edit


def plan_container(findings: Findings, container: Difference, *, force: bool) -> Step:
    """Nobody edits a container, so all that is confirmed is repaired. Its tail may be data."""
    change = _change_of(container)
    discards = findings.lead > 0
    tail_size = container.size - container.tail_start
    notes: tuple[str, ...] = ()
    if container.tail is Tail.OTHER and findings.lost:
        change = change.keeping(container.tail_start)
    elif container.tail is Tail.OTHER and not force:
        change = change.keeping(container.tail_start)
        notes = ("they were left, and `repair --force` cuts them off",)
    elif tail_size:
        discards = discards or container.tail is Tail.OTHER
        notes = (f"{tail_size:,} extra bytes were cut from its end",)
    return Step(change, container.mtime_ns, discards, notes)


def plan_original(evidence: Evidence, verdict: Verdict, *, force: bool) -> Step | Refusal:
    original = evidence.difference
    has_loss = bool(evidence.findings.lost)
    if has_loss and verdict.may_be_edit:
        return Refusal("the edit is too large to undo, so nothing was changed")
    if has_loss and not force and _may_be_another_version(original):
        return Refusal(
            "it may be another version of the file, so nothing was changed: name it alone with "
            "--force to repair the other parts"
        )

    change = _change_of(original)
    if original.tail is Tail.OTHER and (has_loss or verdict is Verdict.INTACT):
        change = change.keeping(original.tail_start)
    discards = (
        verdict is Verdict.EDIT
        or total(change.dropped()) > 0
        or bool(original.known_symptoms & (Symptom.OTHER | Symptom.GARBAGE))
    )
    removed = change.old_size - change.new_size
    notes = (f"{removed:,} extra bytes were taken out",) if removed > 0 else ()
    return Step(change, _time_after_repair(evidence, verdict), discards, notes)


def _may_be_another_version(original: Difference) -> bool:
    """Repairing only the parts that were changed least would make a mixture of the two."""
    return Symptom.OTHER in original.lost_symptoms and Symptom.OTHER in original.known_symptoms


def _time_after_repair(evidence: Evidence, verdict: Verdict) -> int:
    """The protected time, unless the file's own is that time as its file system keeps it."""
    own_ns = evidence.difference.mtime_ns
    stamp = evidence.findings.stamp
    if stamp is None or verdict is Verdict.INTACT:
        return own_ns
    if verdict.may_be_edit or compare_times(own_ns, stamp.mtime_ns) is TimeMatch.NEW:
        return stamp.mtime_ns
    return own_ns


def _change_of(difference: Difference) -> Change:
    assert difference.change, "the scan was not asked for changes"
    return difference.change
