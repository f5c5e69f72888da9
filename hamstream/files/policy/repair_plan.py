"""The third step: decides what a repair will write. It does no I/O."""

from __future__ import annotations

from typing import NamedTuple

from hamstream.files.policy.findings import Difference, Findings, Tail
from hamstream.files.policy.symptoms import Symptom
from hamstream.files.policy.verdict import Time, Verdict, compare_times
from hamstream.storage.change import Change


class Step(NamedTuple):
    """What to make of one file."""

    change: Change
    mtime_ns: int
    discards: bool  # the bytes that it replaces may be somebody's work
    notes: tuple[str, ...] = ()


class Refusal(NamedTuple):
    reason: str


def plan_container(findings: Findings, container: Difference, force: bool) -> Step:
    """Nobody edits a container, so all that is confirmed is mended. What follows it may be data."""
    change, length = _change_of(container), container.size - container.tail_start
    discards = findings.lead > 0
    if container.tail is Tail.OTHER and (findings.lost or not force):
        notes = () if findings.lost else ("they were left, and `repair --force` cuts them off",)
        return Step(change.keeping(container.tail_start), container.mtime_ns, discards, notes)
    notes = (f"{length:,} extra bytes were cut from its end",) if length else ()
    return Step(change, container.mtime_ns, discards or container.tail is Tail.OTHER, notes)


def plan_original(
    findings: Findings, original: Difference, verdict: Verdict, force: bool
) -> Step | Refusal:
    change, stamp = _change_of(original), findings.stamp
    edited = verdict in (Verdict.EDIT, Verdict.SUSPECT)
    if findings.lost and edited:
        return Refusal("the edit is too large to undo, so nothing was changed")
    if findings.lost and not force and _may_be_another_version(original):
        return Refusal(
            "it may be another version of the file, so nothing was changed: `hamstream repair "
            "--force` mends the other parts"
        )
    if findings.lost or verdict is Verdict.SOUND:
        change = change.keeping(original.tail_start) if original.tail is Tail.OTHER else change
    mtime_ns = original.mtime_ns
    if stamp and verdict is not Verdict.SOUND:
        keeps = compare_times(mtime_ns, stamp.mtime_ns) is not Time.NEW and not edited
        mtime_ns = mtime_ns if keeps else stamp.mtime_ns
    dropped = sum(end - start for start, end in change.dropped())
    discards = bool(dropped or original.symptoms & (Symptom.OTHER | Symptom.GARBAGE))
    cut = change.old_size - change.new_size
    notes = (f"{cut:,} extra bytes were taken out",) if cut > 0 else ()
    return Step(change, mtime_ns, discards or verdict is Verdict.EDIT, notes)


def _may_be_another_version(original: Difference) -> bool:
    """Mending only the parts that were changed least would make a mixture of the two."""
    return Symptom.OTHER in original.loss and Symptom.OTHER in original.symptoms


def _change_of(difference: Difference) -> Change:
    assert difference.change, "the scan was not asked for changes"
    return difference.change
