"""What a user can ask for: one type for each verb. Each refuses flags that do not go together."""

from __future__ import annotations

import os
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from hamstream.errors import UsageError
from hamstream.files.policy.advice import Invocation
from hamstream.files.policy.excludes import Excludes
from hamstream.files.policy.guards import DEFAULT_LIMITS, Limits
from hamstream.files.policy.update_plan import Consent
from hamstream.format import Identity, Settings, choose_settings


@dataclass(frozen=True, kw_only=True)
class Request:
    """The options that all three verbs take."""

    verb: ClassVar[str]

    exclude: Sequence[str] = ()
    parity: str | None = None  # The folder of a set that is not in its tree.
    dry_run: bool = False

    def __post_init__(self) -> None:
        Excludes(self.exclude)  # A bad pattern is refused before any file is touched.

    @property
    def wants_set(self) -> bool:
        """Whether a set is to be made where there is none."""
        return False

    def invocation(self, paths: Sequence[str]) -> Invocation:
        """The command as it was given, for advice to repeat."""
        return Invocation(paths=paths, excludes=self.exclude)


@dataclass(frozen=True, kw_only=True)
class VerifyRequest(Request):
    """The options of `verify`."""

    verb = "verify"

    scrub: float | None = None  # The share of each set that is to be checked.

    def __post_init__(self) -> None:
        super().__post_init__()
        share = self.scrub
        is_number = isinstance(share, int | float) and not isinstance(share, bool)
        if share is not None and not (is_number and 0 < share <= 1):
            given = f"{100 * share:g}%" if is_number else repr(share)
            raise UsageError(f"--scrub must be above 0% and at most 100% (1.0), not {given}")


@dataclass(frozen=True, kw_only=True)
class RepairRequest(Request):
    """The options of `repair`."""

    verb = "repair"

    force: bool = False
    undo: bool = False
    no_undo: bool = False
    copy: str | None = None  # What --from names.
    output: str | None = None  # The folder for a repaired copy.
    run: int = field(default_factory=time.time_ns)  # It ties together the records of one command.

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.copy is not None and (self.undo or not os.path.exists(self.copy)):
            raise UsageError(f"--from {self.copy}: it must exist, and does not go with --undo")
        if self.undo and (self.force or self.no_undo):
            raise UsageError(
                "--undo takes a repair back, and goes with neither --force nor --no-undo"
            )
        if self.output is not None and (self.undo or not self.output):
            raise UsageError("-o must name a folder, and does not go with --undo")

    @property
    def writes_a_copy(self) -> bool:
        return self.output is not None and not self.dry_run

    @property
    def keeps_records(self) -> bool:
        """Whether to record the repair for an undo. With a copy, the original is still there."""
        return not self.no_undo and self.output is None


@dataclass(frozen=True, kw_only=True)
class ProtectRequest(Request):
    """The options of `protect`."""

    verb = "protect"

    update: bool = False
    force: bool = False
    as_set: bool = False
    rebuild: bool = False
    redundancy: float | None = None
    version: int | None = None
    limits: Limits = DEFAULT_LIMITS

    def __post_init__(self) -> None:
        super().__post_init__()
        self.limits.validate()
        self.settings()  # What is out of range is refused before any file is touched.
        if self.force and not self.update:
            raise UsageError("--force goes with --update: it accepts a change that looks like rot")
        if (self.wants_set or self.rebuild) and self.version == 1:
            raise UsageError("a set is always in format 2: leave out --format")

    @property
    def wants_set(self) -> bool:
        return self.as_set or bool(self.parity)

    @property
    def consent(self) -> Consent:
        if self.force:
            return Consent.FORCE
        return Consent.UPDATE if self.update else Consent.ADD_ONLY

    def settings(self, existing: Identity | None = None) -> Settings:
        """The settings for a new sidecar. What was not asked for stays as in an existing one."""
        if existing and self.redundancy is None and self.version in (None, existing.version):
            return existing.settings
        return choose_settings(redundancy=self.redundancy, version=self.version)

    def invocation(self, paths: Sequence[str]) -> Invocation:
        flags = []
        if self.as_set:
            flags.append("--set")
        if self.rebuild:
            flags.append("--rebuild")
        if self.redundancy is not None:
            flags.append(f"--redundancy {100 * self.redundancy:g}%")
        if self.version is not None:
            flags.append(f"--format {self.version}")
        if self.dry_run:
            flags.append("--dry-run")
        return Invocation(
            paths=paths,
            excludes=self.exclude,
            consent=self.consent,
            limits=self.limits,
            flags=flags,
        )
