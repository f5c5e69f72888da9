"""What a run has to tell: the public `Report` on each file, and what is needed around it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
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
    """Why a path was left out. Each value is what the user is told."""

    LINK = "links are not followed, and special files hold no data"
    VERSION_CONTROL = "version control keeps its own files, and checks them"
    EXCLUDED = "excluded"
    STILL_HELD = "excluded, but for what the set holds of it until the next `protect --update`"
    SIDECAR = "a set does not hold sidecars"
    TEMPORARY = "a name that ends in .hamtmp is taken for an unfinished file of hamstream's"
    OWN_FOLDER = "hamstream keeps its own files there"
    UNFINISHED_SET = "a set was begun there, and never finished"


class Skipped(NamedTuple):
    """A file or folder that the run left out."""

    path: str
    reason: SkipReason


class Remark(NamedTuple):
    """A line about a tree, a folder or a file."""

    path: str
    text: str


class Strength(NamedTuple):
    """How much more damage a set could survive."""

    path: str  # Of its tree.
    margin: float
    survives: int  # Any one file or folder of up to this size is sure to come back.
    promised: int  # A set of the newest version keeps `survives` above this, while it is undamaged.
    has_lost_files: bool  # They are left out of the reckoning.
    rebuild: str | None  # For a set of an older version, the command that brings it up to date.


class FileInfo(NamedTuple):
    """One file, as a set's manifest records it."""

    path: str
    size: int
    mtime_ns: int


class SetInfo(NamedTuple):
    """What a set's manifest says."""

    root: str
    folder: str
    version: int
    file_count: int
    size: int
    stored_size: int
    group_count: int
    redundancy: float
    excludes: list[str]
    updated_ns: int
    oldest_check_ns: int | None
    strength: Strength
    files: Iterator[FileInfo]  # Those at or below the path that was named.


class Scrubbed(NamedTuple):
    """How much of a set `verify --scrub` has checked."""

    path: str  # Of the tree.
    share: float  # Of its bytes, that were checked.
    oldest_check_ns: int | None


class Updated(NamedTuple):
    """The plan of an update that was carried out, or would be but for --dry-run."""

    plan: Sequence[Decision]
    unchanged: int = 0  # Files that it does not list, since they are just as they were.


class Stopped(NamedTuple):
    """An update that a guard has stopped."""

    report: Report
    stop: Stop
    plan: Sequence[Decision]
    paths: Sequence[str]
    protection: Protection


Outcome: TypeAlias = Result | Skipped | Remark | Strength | Scrubbed | Updated | Stopped
