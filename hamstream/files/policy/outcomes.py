"""What a run has to tell: the public `Report` on each file, and what is needed around it."""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple, TypeAlias

from hamstream.files.policy.commands import Protection
from hamstream.files.policy.guards import Stop
from hamstream.files.policy.update_plan import Decision
from hamstream.files.report import Report


class Result(NamedTuple):
    """A report, with what advice needs to know besides."""

    report: Report
    protection: Protection = Protection()
    is_file: bool = True  # Otherwise it is about a folder, or a set as a whole.
    gone_folder: str | None = None  # Of a missing file: the highest folder that went with it.
    exposes_others: bool = False  # It is lost, and has used up the margin of intact files.
    sidecar_is_elsewhere: bool = False  # It was renamed, and its sidecar has not followed it.
    command_paths: Sequence[str] = ()  # What a command should name, if not the report's path.


class SkipReason(Enum):
    LINK = "links are not followed, and special files hold no data"
    VERSION_CONTROL = "version control keeps its own files, and checks them"
    EXCLUDED = "excluded"
    STILL_HELD = "excluded, but for what the set holds of it until the next `protect --update`"
    SIDECAR = "a set does not hold sidecars"
    TEMPORARY = "a name that ends in .hamtmp is taken for an unfinished file of hamstream's"
    OWN_FOLDER = "hamstream keeps its own files there"
    UNFINISHED_SET = "a set was begun there, and never finished"


class Skipped(NamedTuple):
    path: str
    reason: SkipReason


class Remark(NamedTuple):
    """A line about a tree, a folder or a file."""

    path: str
    text: str


class Updated(NamedTuple):
    """The plan of an update that was carried out, or would be but for --dry-run."""

    plan: Sequence[Decision]


class Stopped(NamedTuple):
    """An update that a guard has stopped."""

    report: Report
    stop: Stop
    plan: Sequence[Decision]
    paths: Sequence[str]
    protection: Protection


Outcome: TypeAlias = Result | Skipped | Remark | Updated | Stopped
