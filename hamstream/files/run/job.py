"""What a command is to do to each file."""

from __future__ import annotations

import os
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

from hamstream.errors import HamstreamError, UsageError
from hamstream.files.names import Subject, sidecar_of
from hamstream.files.report import Progress, Report, failure, noting
from hamstream.files.run.protect import ProtectOptions, Strength, protect
from hamstream.files.run.repair import RepairOptions, repair
from hamstream.files.run.undo import undo
from hamstream.files.run.verify import verify
from hamstream.files.walk import (
    Remark,
    Skipped,
)
from hamstream.storage import journal

Outcome: TypeAlias = Report | Skipped | Remark


class Task(NamedTuple):
    subject: Subject
    renamed_from: str | None = None
    copy: str | None = None


@dataclass(frozen=True)
class Job:
    """What to do to each file."""

    verb: Literal["protect", "verify", "repair"]
    update: bool = False
    force: bool = False
    undo: bool = False
    no_undo: bool = False
    exclude: Sequence[str] = ()
    strength: Strength = field(default_factory=Strength)
    as_set: bool = False
    parity: str | None = None  # the folder of a set that is not in its tree
    copy: str | None = None
    may_fork: bool = False
    run: int = field(default_factory=time.time_ns)

    def __post_init__(self) -> None:
        self.strength.settings()  # refuses what is out of range, before any file is touched
        if self.verb == "protect" and self.force and not self.update:
            raise UsageError("--force goes with --update: it accepts a change that looks like rot")
        if (self.as_set or self.parity) and self.strength.version == 1:
            raise UsageError("a set is always in format 2: leave out --format")
        if self.copy is not None and (self.undo or not os.path.exists(self.copy)):
            raise UsageError(f"--from {self.copy}: it must exist, and does not go with --undo")
        if self.undo and (self.force or self.no_undo):
            raise UsageError(
                "--undo takes a repair back, and goes with neither --force nor --no-undo"
            )

    @property
    def options(self) -> ProtectOptions | RepairOptions | None:
        if self.verb == "protect":
            return ProtectOptions(self.update, self.force, self.strength, self.may_fork)
        return RepairOptions(self.run, self.force, self.no_undo) if self.verb == "repair" else None

    def perform(self, task: Task, progress: Progress) -> Report:
        subject, options = task.subject, self.options
        if isinstance(options, ProtectOptions):
            report = protect(subject, options, progress)
        elif options is None:
            report = verify(subject, progress)
        else:
            report = undo(subject) if self.undo else repair(subject, options, progress, task.copy)
        if task.renamed_from is None:
            return report
        moved = subject.container == sidecar_of(subject.path)
        fate = "its sidecar has followed it" if moved else "its sidecar still has the old name"
        renamed = report._replace(renamed_from=task.renamed_from, message="")
        said = "" if report.status == "protected" else report.message
        return noting(renamed, f"it was {task.renamed_from}, and {fate}", said)

    def attempt(self, item: Task | Outcome, progress: Progress) -> Outcome:
        """As `perform`, with a report in place of any error."""
        if not isinstance(item, Task):
            return item
        try:
            return self.perform(item, progress)
        except (HamstreamError, OSError, MemoryError) as error:
            return failure(item.subject.path, error)

    def finish(self) -> None:
        if self.verb == "repair":
            journal.prune(self.run)
