"""Decides what `protect` does with each file, before anything is written.

A file's *condition* is what was found, and the *consent* is what the user allowed. `_ACTIONS` gives
the action for each pair. Its invariant: protected content is given up only with `--update`, only
within the paths that were named, and for what looks like rot only with `--force` too.
"""

from __future__ import annotations

from collections.abc import Iterable
from enum import Enum, IntEnum, auto
from typing import NamedTuple

from hamstream.files.policy.commands import Protection
from hamstream.files.policy.findings import Evidence
from hamstream.files.policy.symptoms import Symptom
from hamstream.files.policy.verdict import Verdict
from hamstream.files.report import Report


class Consent(IntEnum):
    """What the user has allowed `protect` to do. Each value is a column of `_ACTIONS`."""

    ADD_ONLY = 0
    UPDATE = 1
    FORCE = 2


class Condition(Enum):
    """What was found of one file."""

    NEW = auto()
    INTACT = auto()  # Or it has not been read, and nothing speaks against that.
    OUTDATED = auto()  # Its content is right, but its time, mode or strength is not as recorded.
    PARITY_DAMAGED = auto()
    EDITED = auto()
    SUSPECT = auto()
    ROTTED = auto()
    UNCHECKED = auto()  # Too much of its parity is gone to tell.
    MISSING = auto()  # From a set, where it uses up margin that others need.
    ORPHANED = auto()  # Missing, with a sidecar of its own, which costs no other file anything.
    EXCLUDED = auto()  # It is in a set, and the set's patterns now leave it out.
    NEEDED = auto()  # It is edited or excluded, and a damaged twin can be repaired only from it.
    FAILED = auto()  # It cannot be read, or cannot be protected under its name.


class Action(Enum):
    """What an update does about one file."""

    KEEP = auto()
    ADD = auto()
    REFRESH = auto()  # The same content is recorded anew.
    ACCEPT_EDIT = auto()
    ACCEPT_ROT = auto()
    DROP = auto()
    REFUSE = auto()  # As KEEP, but the user must hear of it.

    @property
    def accepts_a_change(self) -> bool:
        return self in (Action.ACCEPT_EDIT, Action.ACCEPT_ROT)

    @property
    def gives_up_content(self) -> bool:
        return self is Action.DROP or self.accepts_a_change


_ACTIONS = {
    # The columns are plain `protect`, --update, and --update --force.
    Condition.NEW: (Action.ADD, Action.ADD, Action.ADD),
    Condition.INTACT: (Action.KEEP, Action.KEEP, Action.KEEP),
    Condition.OUTDATED: (Action.KEEP, Action.REFRESH, Action.REFRESH),
    Condition.PARITY_DAMAGED: (Action.REFUSE, Action.REFRESH, Action.REFRESH),
    Condition.EDITED: (Action.REFUSE, Action.ACCEPT_EDIT, Action.ACCEPT_EDIT),
    Condition.SUSPECT: (Action.REFUSE, Action.REFUSE, Action.ACCEPT_ROT),
    Condition.ROTTED: (Action.REFUSE, Action.REFUSE, Action.ACCEPT_ROT),
    Condition.UNCHECKED: (Action.REFUSE, Action.REFUSE, Action.ACCEPT_ROT),
    Condition.MISSING: (Action.REFUSE, Action.DROP, Action.DROP),
    Condition.ORPHANED: (Action.KEEP, Action.KEEP, Action.KEEP),
    Condition.EXCLUDED: (Action.KEEP, Action.DROP, Action.DROP),
    Condition.NEEDED: (Action.REFUSE, Action.REFUSE, Action.REFUSE),
    Condition.FAILED: (Action.REFUSE, Action.REFUSE, Action.REFUSE),
}
_CONDITION_OF_VERDICT = {
    Verdict.ROT: Condition.ROTTED,
    Verdict.EDIT: Condition.EDITED,
    Verdict.SUSPECT: Condition.SUSPECT,
}


class FileState(NamedTuple):
    """One file as an update finds it, whatever protects it."""

    path: str
    condition: Condition
    size: int
    protection: Protection
    in_scope: bool = True  # It lies in a path that was named. A set has others too.
    report: Report | None = None  # What `verify` would say, if that is anything.
    renamed_from: str | None = None
    gone_folder: str | None = None  # Of a missing file: the highest folder that went with it.


class Decision(NamedTuple):
    """One line of a plan: a file, and what is to be done about it."""

    file: FileState
    action: Action


class Unchanged(NamedTuple):
    """Protected files that a plan does not list, since they are just as they were."""

    file_count: int = 0
    size: int = 0


NONE_UNCHANGED = Unchanged()


def condition_of(evidence: Evidence, verdict: Verdict) -> Condition:
    """The condition of a file that has been compared with its parity."""
    if Symptom.UNREADABLE in evidence.difference.symptoms:
        return Condition.FAILED  # There is no content to accept, even by force.
    if verdict is not Verdict.INTACT:
        return _CONDITION_OF_VERDICT[verdict]
    if evidence.findings.lost:
        return Condition.UNCHECKED
    return Condition.INTACT if evidence.findings.clean else Condition.PARITY_DAMAGED


def action_for(file: FileState, consent: Consent) -> Action:
    consent_for_file = consent if file.in_scope else Consent.ADD_ONLY
    return _ACTIONS[file.condition][consent_for_file]


def plan_update(files: Iterable[FileState], consent: Consent) -> list[Decision]:
    return [Decision(file, action_for(file, consent)) for file in files]
