"""Says whether a protected file has rotted or was edited.

There are two clues: the modification time, and the look of the damage. Rot leaves the time alone
and an edit changes it, but copies change times too, and some editors keep them. So the time decides
what `repair` does unasked, the look can veto `protect --update`, and where the two disagree the
user must choose.
"""

from __future__ import annotations

from enum import Enum, auto

from hamstream.files.policy.findings import Evidence, Tail
from hamstream.files.policy.symptoms import SIGNS_OF_ROT, Symptom
from hamstream.files.policy.times import TimeMatch, compare_times


class Verdict(Enum):
    """What has happened to a protected file."""

    INTACT = auto()  # Whatever is wrong is in the parity.
    ROT = auto()
    EDIT = auto()
    SUSPECT = auto()  # It has a new time or new content, and yet looks like rot.

    @property
    def may_be_edit(self) -> bool:
        return self in (Verdict.EDIT, Verdict.SUSPECT)


def classify(evidence: Evidence) -> Verdict:
    if evidence.is_intact:
        return Verdict.INTACT
    if evidence.interrupted:
        return Verdict.ROT
    if _has_kept_its_time(evidence) and not _has_new_content(evidence):
        return Verdict.ROT
    if evidence.difference.symptoms & SIGNS_OF_ROT:
        return Verdict.SUSPECT
    return Verdict.EDIT


def _has_kept_its_time(evidence: Evidence) -> bool:
    stamp = evidence.findings.stamp
    if stamp is None:
        return False
    match = compare_times(evidence.difference.mtime_ns, stamp.mtime_ns)
    if match is TimeMatch.PLAUSIBLE:
        return _shows_only_rot(evidence)
    return match is TimeMatch.SAME


def _shows_only_rot(evidence: Evidence) -> bool:
    symptoms = evidence.difference.symptoms
    has_its_size = evidence.difference.size == evidence.findings.size
    return has_its_size and bool(symptoms) and Symptom.OTHER not in symptoms


def _has_new_content(evidence: Evidence) -> bool:
    """Whether the file was appended to, or replaced by one of another size.

    Some editors keep the time. What they appended, or wrote instead, may exist nowhere else.
    """
    difference = evidence.difference
    protected_size = evidence.findings.size or 0
    if difference.size in (protected_size, 0):
        return False
    was_replaced = list(evidence.findings.damaged) == [(0, protected_size)]
    has_new_tail = difference.tail in (Tail.PADDING, Tail.OTHER)
    return was_replaced or (difference.size > protected_size and has_new_tail)
