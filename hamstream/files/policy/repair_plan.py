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
    """What a repair does to one file: the change of its bytes, and its time afterwards."""

    change: Change
    mtime_ns: int
    discards: bool  # The bytes that it replaces may be somebody's work.
    notes: tuple[str, ...] = ()


class Refusal(NamedTuple):
    """The decision to leave a file as it is, with the reason to give the user."""

    reason: str


def may_repair(verdict: Verdict, *, force: bool) -> bool:
    """What may be an edit is reverted only on request."""
    return force or not verdict.may_be_edit


def plan_container(findings: Findings, container: Difference, *, force: bool) -> Step:
    """Plan the repair of a wrapped file or a sidecar.

    Nobody edits those, so all that is confirmed is repaired. But bytes before the start or after
    the end may be somebody's data.
    """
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
    return Step(change, container.mtime_ns, discards=discards, notes=notes)


def plan_original(evidence: Evidence, verdict: Verdict, *, force: bool) -> Step | Refusal:
    """Plan the repair of a user's own file, which has a sidecar or is in a set."""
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
    may_be_work = bool(original.known_symptoms & (Symptom.OTHER | Symptom.GARBAGE))
    discards = verdict is Verdict.EDIT or total(change.dropped()) > 0 or may_be_work
    removed = change.old_size - change.new_size
    notes = (f"{removed:,} extra bytes were taken out",) if removed > 0 else ()
    return Step(change, _time_after_repair(evidence, verdict), discards=discards, notes=notes)


def _may_be_another_version(original: Difference) -> bool:
    """Whether both the repairable parts and the lost ones look edited.

    Repairing only the parts that were changed least would then make a mixture of two versions.
    """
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
