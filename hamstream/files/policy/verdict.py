"""The second step: says whether a protected file has rotted or was edited. It does no I/O.

There are two witnesses. Rot leaves the modification time alone and an edit changes it, but copies
change times too, and some editors keep them. So the time decides what `repair` does unasked, the
look of the damage can veto `protect --update`, and where the two disagree the user must choose.
"""

from __future__ import annotations

from enum import Enum, auto

from hamstream.files.policy.findings import Difference, Findings, Tail
from hamstream.files.policy.symptoms import SIGNS_OF_ROT, Symptom
from hamstream.files.report import Report, noting

START_AFRESH = "if you trust the file, `hamstream protect --update --force` starts afresh"

_SECOND = 10**9
_TICKS = (1, 100, 10**3, 10**6, 10**7, _SECOND, 2 * _SECOND)  # of file systems and archives
_ZONE_STEP, _ZONE_SPAN = 900 * _SECOND, 26 * 3600 * _SECOND


class Verdict(Enum):
    SOUND = auto()  # whatever is wrong is in the sidecar
    ROT = auto()
    EDIT = auto()
    SUSPECT = auto()  # it has a new time or new content, and yet looks like rot


class Time(Enum):
    SAME = auto()
    PLAUSIBLE = auto()  # a file system may have done this, but so may an edit by chance
    NEW = auto()


def compare_times(found_ns: int, recorded_ns: int) -> Time:
    """Copies round a time, and FAT, which keeps local time, shifts it by whole time zones."""
    floors = {recorded_ns - recorded_ns % tick for tick in _TICKS}
    if found_ns in floors:
        return Time.SAME
    ceilings = {recorded_ns + -recorded_ns % tick for tick in _TICKS}
    shifts = (found_ns - rounded for rounded in floors | ceilings)
    if not any(abs(shift) <= _ZONE_SPAN and shift % _ZONE_STEP == 0 for shift in shifts):
        return Time.NEW
    return Time.SAME if found_ns % _SECOND else Time.PLAUSIBLE


def classify(findings: Findings, original: Difference, interrupted: bool = False) -> Verdict:
    """`interrupted` says that an unfinished repair accounts for the file as it is."""
    if not (findings.damaged or original.differs or original.size != findings.size):
        return Verdict.SOUND
    if interrupted:
        return Verdict.ROT
    stamp = findings.stamp
    time = compare_times(original.mtime_ns, stamp.mtime_ns) if stamp else Time.NEW
    if time is Time.PLAUSIBLE and _only_rot(findings, original):
        time = Time.SAME
    if time is Time.SAME and not _has_new_content(findings, original):
        return Verdict.ROT
    return Verdict.SUSPECT if (original.symptoms | original.loss) & SIGNS_OF_ROT else Verdict.EDIT


def _only_rot(findings: Findings, original: Difference) -> bool:
    symptoms = original.symptoms | original.loss
    return original.size == findings.size and bool(symptoms) and Symptom.OTHER not in symptoms


def _has_new_content(findings: Findings, original: Difference) -> bool:
    """Some editors keep the time. What they appended, or wrote instead, may exist nowhere else."""
    size = findings.size or 0
    if original.size in (size, 0):
        return False
    appended = original.size > size and original.tail in (Tail.PADDING, Tail.OTHER)
    return list(findings.damaged) == [(0, size)] or appended


def describe(path: str, findings: Findings, verdict: Verdict) -> Report:
    """The report on a protected file."""
    report = findings.report(path, "repairable")
    if verdict is Verdict.ROT:
        return report._replace(status="lost" if findings.lost else "repairable")
    if verdict is Verdict.SOUND and findings.lost:
        unchecked = report.message.replace("are lost", "cannot be checked", 1)
        return report._replace(
            message=f"part of its sidecar is gone, so {unchecked}: {START_AFRESH}"
        )
    if verdict is Verdict.SOUND:
        return report if findings.clean else noting(report, "the damage is in the sidecar alone")
    if verdict is Verdict.EDIT:
        undo = "cannot undo one this large" if findings.lost else "undoes it"
        message = (
            "it was edited after it was protected: `hamstream protect --update` accepts the "
            f"edit, and `hamstream repair --force` {undo}"
        )
    else:
        undo = "cannot mend this much, so restore it" if findings.lost else "mends it"
        message = (
            f"it has changed in a way that looks like rot: `hamstream repair --force` {undo}, "
            "and `hamstream protect --update --force` accepts the change"
        )
    return Report(
        path,
        "modified",
        damaged_ranges=findings.damaged,
        lost_ranges=[],
        size=findings.size,
        margin=0.0 if findings.lost else 1.0,
        message=message,
        looks_like_rot=verdict is Verdict.SUSPECT,
    )
