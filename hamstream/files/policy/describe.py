"""Puts a verdict on a protected file into words."""

from __future__ import annotations

from hamstream.files.policy.findings import Findings
from hamstream.files.policy.verdict import Verdict
from hamstream.files.report import Report, describe_ranges, noting

START_AFRESH = "if you trust the file, `hamstream protect --update --force` starts afresh"


def describe(path: str, findings: Findings, verdict: Verdict) -> Report:
    """The report on a protected file."""
    report = findings.report(path, if_damaged="repairable")
    if verdict is Verdict.ROT:
        return report._replace(status="lost" if findings.lost else "repairable")
    if verdict is Verdict.INTACT and findings.lost:
        unchecked = f"{describe_ranges(findings.lost)} cannot be checked"
        return report._replace(
            message=f"part of its sidecar is gone, so {unchecked}: {START_AFRESH}"
        )
    if verdict is Verdict.INTACT:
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
