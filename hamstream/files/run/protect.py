"""Writes a sidecar beside an untouched original."""

from __future__ import annotations

import os
import time
from contextlib import suppress
from typing import NamedTuple

from hamstream.errors import DamageError, FormatError, UsageError
from hamstream.files.container.encoding import encode
from hamstream.files.container.reading import reader_for
from hamstream.files.names import Subject, is_sidecar, sidecar_of
from hamstream.files.policy.times import is_same_time
from hamstream.files.policy.verdict import Verdict
from hamstream.files.report import Progress, Report, no_progress, noting
from hamstream.files.run.verify import Examination, examine
from hamstream.files.sidecar import old_note
from hamstream.files.wrapped.unwrap import is_wrapped
from hamstream.format import Identity, Settings, choose_settings
from hamstream.storage.access import open_regular, require_unchanged, status_of
from hamstream.storage.output import create

CLOCK_TICK = 0.02  # file times come from a coarse clock, on Linux and Windows alike
_BOTH_WAYS = (
    "it is damaged, not edited, so its parity is kept: `hamstream repair` mends it, as does "
    "`repair --force`, and `hamstream protect --update --force` accepts it as it is"
)


class Strength(NamedTuple):
    """What was asked for. Whatever was not stays as an existing sidecar has it."""

    redundancy: float | None = None
    version: int | None = None

    def settings(self, existing: Identity | None = None) -> Settings:
        if existing and self.redundancy is None and self.version in (None, existing.version):
            return existing.settings
        return choose_settings(redundancy=self.redundancy, version=self.version)


class ProtectOptions(NamedTuple):
    update: bool = False
    force: bool = False
    strength: Strength = Strength()
    may_fork: bool = False


def protect(subject: Subject, options: ProtectOptions, progress: Progress) -> Report:
    """Protect a file, unless it is already. An old sidecar gives way only to an edit."""
    path = subject.path
    if is_sidecar(path):
        raise UsageError("it is a sidecar, which protects itself: name the original")
    status = os.stat(path)
    if subject.original is None:
        if is_wrapped(path):  # a sidecar would vouch for damage that the file itself can show
            return Report(path, "protected", message="it is wrapped, and needs no sidecar")
        return _write(path, options.strength.settings(), options, progress, since=None)
    already = Report(path, "protected", size=status.st_size, message="it already was")
    existing = _if_current(subject, status)
    current = existing is not None and options.strength.settings(existing) == existing.settings
    if existing and not options.update:
        return already if current else noting(already, "add --update to change its strength")
    with examine(subject, progress) as examination:
        pass
    if examination.report.status == "clean" and (current or not options.update):
        return already
    if not options.force and (refusal := _refusal(examination, options.update)):
        return refusal
    found = examination.scan
    settings = options.strength.settings(found.identity if found else None)
    report = _write(path, settings, options, no_progress, since=status)
    old_note.remove(path)
    return report


def _refusal(examination: Examination, update: bool) -> Report | None:
    report, found, _, verdict = examination
    if found is None:
        return report
    if verdict in (Verdict.ROT, Verdict.SUSPECT) or (verdict is Verdict.EDIT and not update):
        return refusal_of(report, verdict)
    if report.status == "lost":
        return noting(report, "the sidecar was left as it is")
    if report.status == "repairable" and not update:
        return report._replace(message="its sidecar is damaged: run `hamstream repair`")
    return None


def refusal_of(report: Report, verdict: Verdict) -> Report:
    """Why a file that differs is not protected as it is."""
    if verdict is not Verdict.ROT:
        return report
    if report.status == "lost":
        return noting(report, "its parity was left as it is" + _PAST_REPAIR)
    return report._replace(message=_BOTH_WAYS)


_PAST_REPAIR = (
    ": `hamstream repair --force` mends what it can, and `hamstream protect --update --force` "
    "accepts the file as it is"
)


def _if_current(subject: Subject, status: os.stat_result) -> Identity | None:
    """The sidecar's, if that is whole and for the file as it is. It is made as private, too."""
    try:
        with open_regular(subject.container) as sidecar:
            identity = reader_for(sidecar).identity
            own = os.fstat(sidecar.fileno())
    except (DamageError, FormatError):
        return None
    if own.st_mode & ~status.st_mode & 0o044:
        with suppress(OSError):
            os.chmod(subject.container, own.st_mode & (status.st_mode | 0o600) & 0o666)
    current = (
        identity.size == status.st_size
        and identity.stamp is not None
        and is_same_time(status.st_mtime_ns, identity.stamp.mtime_ns)
        and own.st_size == identity.stored_size(status.st_size)
    )
    return identity if current else None


def _write(
    path: str,
    settings: Settings,
    options: ProtectOptions,
    progress: Progress,
    since: os.stat_result | None,
) -> Report:
    """`since` is how the file stood when it was judged fit to replace its sidecar."""
    with open_regular(path) as original:
        status = status_of(original)
        if status is None:
            raise UsageError("only a regular file can have a sidecar: use `wrap` for a device")
        # An edit within the same tick would keep this time, and later be taken for rot.
        if 0 <= (age := time.time() - status.st_mtime) < CLOCK_TICK:
            time.sleep(CLOCK_TICK - age)
        require_unchanged(original, since)
        with create(sidecar_of(path), since is not None, original) as output:
            size = encode(
                original, output, settings, progress, sidecar=True, may_fork=options.may_fork
            )
    return Report(path, "protected", size=size)
