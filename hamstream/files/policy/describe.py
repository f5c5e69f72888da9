"""Puts verdicts and decisions into words.

A command with `--force` always names its file. Given a whole tree, that flag would accept rot
elsewhere, or revert edits.
"""

from __future__ import annotations

from collections.abc import Sequence

from hamstream.files.policy.commands import Protection, command
from hamstream.files.policy.findings import Findings
from hamstream.files.policy.guards import Stop
from hamstream.files.policy.outcomes import Result, Stopped
from hamstream.files.policy.update_plan import Action, Condition, Consent, Decision, FileState
from hamstream.files.policy.verdict import Verdict
from hamstream.files.report import Report, describe_loss, describe_ranges, noting
from hamstream.ranges import Span

_ACCEPT_EDIT = "protect --update"
_ACCEPT_ROT = "protect --update --force"
_REVERT = "repair --force"

_WHAT_HAPPENS = {
    Action.ADD: "added",
    Action.REFRESH: "recorded anew",
    Action.ACCEPT_EDIT: "taken in as edited",
}
_WHAT_FORCE_TAKES_IN = {
    Condition.ROTTED: "rot",
    Condition.SUSPECT: "a change that looks like rot",
    Condition.UNCHECKED: "content that could not be checked",
}


def describe(path: str, findings: Findings, verdict: Verdict, protection: Protection) -> Report:
    """What `verify` says of a protected file that is there."""
    report = findings.report(path)
    if verdict is Verdict.ROT:
        return report._replace(status="lost" if findings.lost else "repairable")
    if verdict is Verdict.INTACT and findings.lost:
        unchecked = describe_ranges(findings.lost)
        advice = start_afresh(path, protection)
        message = f"part of its sidecar is gone, so {unchecked} cannot be checked: {advice}"
        return report._replace(message=message)
    if verdict is Verdict.INTACT:
        return report if findings.clean else noting(report, "the damage is in the sidecar alone")
    return Report(
        path,
        "modified",
        damaged_ranges=findings.damaged,
        lost_ranges=[],
        size=findings.size,
        margin=0.0 if findings.lost else 1.0,
        message=_describe_change(path, verdict, protection, is_too_large=bool(findings.lost)),
        looks_like_rot=verdict is Verdict.SUSPECT,
    )


def _describe_change(
    path: str, verdict: Verdict, protection: Protection, *, is_too_large: bool
) -> str:
    revert = command(_REVERT, path, protection)
    if verdict is Verdict.EDIT:
        effect = "cannot undo one this large" if is_too_large else "undoes it"
        accept = command(_ACCEPT_EDIT, path, protection)
        return (
            f"it was edited after it was protected: `{accept}` accepts the edit, "
            f"and `{revert}` {effect}"
        )
    effect = "cannot repair this much, so restore it" if is_too_large else "repairs it"
    accept = command(_ACCEPT_ROT, path, protection)
    return (
        f"it has changed in a way that looks like rot: `{revert}` {effect}, "
        f"and `{accept}` accepts the change"
    )


def describe_missing(path: str, *, size: int, lost: Sequence[Span], margin: float) -> Report:
    """What `verify` says of a file that is missing from a set."""
    prospect = describe_loss(lost) if lost else "`hamstream repair` brings it back"
    return Report(
        path,
        "lost" if lost else "repairable",
        lost_ranges=lost,
        damaged_ranges=[(0, size)] if size else [],
        size=size,
        margin=0.0 if lost else margin,
        message=f"it is missing, and {prospect}",
        missing=True,
    )


def describe_needed(file: FileState, dependent: FileState) -> Report:
    """Why an update keeps `file`: `dependent` has the same content, and is repaired from it."""
    repair = command("repair", dependent.path, dependent.protection)
    message = (
        f"it stays in the set as it was, since its damaged twin can be repaired only from it: run "
        f"`{repair}` first"
    )
    return Report(file.path, "error", size=file.size, message=message)


def start_afresh(path: str, protection: Protection) -> str:
    return f"if you trust the file, `{command(_ACCEPT_ROT, path, protection)}` starts afresh"


def with_rename(report: Report, old_path: str | None, *, note: str = "") -> Report:
    """Begin the report with the file's old path, if it has one."""
    if old_path is None:
        return report
    renamed = report._replace(renamed_from=old_path, message=f"it was {old_path}{note}")
    return noting(renamed, report.message)


def result_of(decision: Decision, *, dry_run: bool) -> Result | None:
    """What `protect` says of one file, apart from a rename. None leaves it to the summary."""
    file, action = decision
    report = _report_on(file, action, dry_run=dry_run)
    if report is None:
        return None
    return Result(report, file.protection, gone_folder=file.gone_folder)


def _report_on(file: FileState, action: Action, *, dry_run: bool) -> Report | None:
    if not file.in_scope:
        # Rot is worth a word wherever it is met. Other changes may be work in progress.
        has_rot = file.condition in (Condition.ROTTED, Condition.SUSPECT, Condition.FAILED)
        return _refusal(file) if has_rot else None
    if action is Action.REFUSE:
        return _refusal(file)
    if file.condition in (Condition.MISSING, Condition.ORPHANED, Condition.EXCLUDED):
        return None
    if action is Action.KEEP:
        return file.report or Report(file.path, "protected", size=file.size)

    report = Report(file.path, "protected", size=file.size)
    if action is Action.ACCEPT_ROT:
        takes = "would take" if dry_run else "took"
        message = f"--force {takes} in {_WHAT_FORCE_TAKES_IN[file.condition]}, as the new truth"
        return report._replace(message=message, looks_like_rot=True)
    if dry_run:
        return report._replace(message=f"it would be {_WHAT_HAPPENS[action]}")
    return report


def dropped_reports(plan: Sequence[Decision]) -> list[Report]:
    """A report on each file that a dry run would drop. A real update gives none for those."""
    return [
        Report(
            file.path,
            "unprotected",
            size=file.size,
            message="it would be dropped",
            missing=file.condition is Condition.MISSING,
        )
        for file, action in plan
        if action is Action.DROP
    ]


def _refusal(file: FileState) -> Report:
    """Why a file is not protected as it now is."""
    report = file.report
    assert report, "only a file that was examined is refused"
    repair = command("repair", file.path, file.protection)
    if file.condition is Condition.PARITY_DAMAGED:
        return report._replace(message=f"its sidecar is damaged: run `{repair}`")
    if file.condition is Condition.MISSING:
        return noting(report, "if you deleted it, --update drops it")
    if file.condition is not Condition.ROTTED:
        return report
    accept = command(_ACCEPT_ROT, file.path, file.protection)
    if report.status == "lost":
        return noting(
            report,
            f"its parity is kept: `{repair}` repairs what it can, and `{accept}` accepts the file "
            "as it is",
        )
    return report._replace(
        message=f"it is damaged, so its parity is kept: `{repair}` repairs it, and if the change "
        f"was yours, `{accept}` accepts it"
    )


def stopped(
    stop: Stop,
    plan: Sequence[Decision],
    *,
    consent: Consent,
    paths: Sequence[str],
    protection: Protection,
) -> Stopped:
    """The outcome of an update that a guard has stopped, with the way to get past it."""
    flags = " ".join(flags_to_pass(stop, consent))
    if stop.unmounted:
        message = (
            f"nothing was changed, since {describe_unmounted(stop.unmounted)}. If its files are "
            f"gone for good, add {flags}"
        )
    else:
        share = stop.size / max(1, stop.protected_size)
        question = " Is a disk not mounted?" if stop.missing else ""
        message = (
            f"nothing was changed, since of {stop.protected:,} protected files {_causes(stop)}, "
            f"with {share:.0%} of the bytes.{question} If that was meant, add {flags}"
        )
    report = Report(protection.set_root or paths[0], "error", message=message)
    return Stopped(report, stop, plan, paths, protection)


def _causes(stop: Stop) -> str:
    """For example "12 are gone and 1 is changed"."""
    counts = {"gone": stop.missing, "excluded": stop.excluded, "changed": stop.changed}
    causes = []
    for cause, count in counts.items():
        if count:
            verb = "is" if count == 1 else "are"
            causes.append(f"{count:,} {verb} {cause}")
    return " and ".join(causes)


def describe_unmounted(folders: Sequence[str]) -> str:
    return f"the disk that was mounted at {' and at '.join(folders)} is not mounted now"


def flags_to_pass(stop: Stop, consent: Consent) -> list[str]:
    """The narrowest flags that let this plan through. Neither limit accepts rot."""
    flags = ["--update"] if consent is Consent.ADD_ONLY else []
    all_are_gone = stop.gone > 0 and stop.gone == stop.protected
    if stop.unmounted or all_are_gone:
        flags += ["--max-missing", "100%"]
    elif stop.gone:
        flags += ["--max-missing", str(stop.gone)]
    if stop.changed:
        flags += ["--max-changed", str(stop.changed)]
    return flags
