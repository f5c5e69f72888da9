"""Stops an update whose plan looks like an accident: an unmounted disk, or a program gone wild."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from hamstream.errors import UsageError
from hamstream.files.policy.update_plan import (
    NONE_UNCHANGED,
    Action,
    Condition,
    Consent,
    Decision,
    FileState,
    Unchanged,
)

Limit: TypeAlias = int | float
"""A whole number is a count of files. Any other is a share of them, or of their bytes."""

# Tidying up seldom takes this much at once, and one of two disks that is not mounted takes more.
DEFAULT_MAX_MISSING = 0.4
# A file that is renamed and rewritten leaves its sidecar behind, and no update deletes that. A few
# such would stop every later update of a small folder, which would lose nothing by going ahead.
_USUAL_ORPHANS = 3
# A share that was typed as a percentage is not exact in binary.
_ROUNDING = 1e-9


class Limits(NamedTuple):
    """How many files an update may find gone, or changed, before a guard stops it."""

    max_missing: Limit | None = None
    max_changed: Limit | None = None

    def validate(self) -> None:
        _check_limit("--max-missing", self.max_missing)
        _check_limit("--max-changed", self.max_changed)


DEFAULT_LIMITS = Limits()


class Stop(NamedTuple):
    """Why an update changes nothing. The counts are 0 for a guard that was not tripped."""

    protected: int  # Files that were protected before.
    protected_size: int
    missing: int
    excluded: int
    changed: int
    size: int  # Of the files that those three count.
    unmounted: Sequence[str] = ()  # Folders in a set's tree whose disks are not mounted.

    @property
    def gone(self) -> int:
        return self.missing + self.excluded


class _Amount(NamedTuple):
    """A number of files, and their size in bytes."""

    file_count: int
    size: int


def check_guards(
    plan: Sequence[Decision],
    limits: Limits,
    consent: Consent,
    *,
    unchanged: Unchanged = NONE_UNCHANGED,
    unmounted: Sequence[str] = (),
) -> Stop | None:
    """Why the update must stop, or None if it may go ahead."""
    if consent is Consent.FORCE:
        return None
    listed = [file for file, _ in plan if file.condition is not Condition.NEW]
    protected = _Amount(unchanged.file_count + len(listed), unchanged.size + _size_of(listed))
    gone = [decision.file for decision in plan if _is_gone(decision)]
    changed = [file for file, action in plan if action.accepts_a_change]

    if limits.max_missing is None:
        too_many_gone = _is_large_part(gone, protected) and not _is_harmless(gone, consent)
    else:
        too_many_gone = _is_past(limits.max_missing, gone, protected)
    may_all_be_gone = isinstance(limits.max_missing, float) and limits.max_missing == 1
    if may_all_be_gone:
        unmounted = ()
    too_many_gone = too_many_gone or bool(unmounted)
    too_many_changed = limits.max_changed is not None and _is_past(
        limits.max_changed, changed, protected
    )
    if not too_many_gone and not too_many_changed:
        return None

    gone = gone if too_many_gone else []
    changed = changed if too_many_changed else []
    excluded = sum(file.condition is Condition.EXCLUDED for file in gone)
    return Stop(
        protected=protected.file_count,
        protected_size=protected.size,
        missing=len(gone) - excluded,
        excluded=excluded,
        changed=len(changed),
        size=_size_of(gone) + _size_of(changed),
        unmounted=unmounted,
    )


def _is_gone(decision: Decision) -> bool:
    file, action = decision
    is_missing = file.condition in (Condition.MISSING, Condition.ORPHANED)
    return action is Action.DROP or (is_missing and file.in_scope)


def _is_large_part(gone: Sequence[FileState], protected: _Amount) -> bool:
    """Whether enough is gone to trip the default limit.

    A single file, however large, does not suggest a missing disk, unless it was all that there was.
    """
    share = _share(gone, protected)
    return share >= DEFAULT_MAX_MISSING and (len(gone) > 1 or share == 1)


def _is_harmless(gone: Sequence[FileState], consent: Consent) -> bool:
    """Whether all that is gone has left its sidecar, and is not worth a stop.

    An update loses nothing by such files. Many of them are still news to someone who is updating.
    """
    only_orphans = all(file.condition is Condition.ORPHANED for file in gone)
    return only_orphans and (consent is Consent.ADD_ONLY or len(gone) <= _USUAL_ORPHANS)


def _is_past(limit: Limit, part: Sequence[FileState], whole: _Amount) -> bool:
    if isinstance(limit, int):
        return len(part) > limit
    return _share(part, whole) > limit + _ROUNDING


def _share(part: Sequence[FileState], whole: _Amount) -> float:
    """The part's share of the files or of their bytes, whichever is more."""
    if not part:
        return 0
    return max(len(part) / whole.file_count, _size_of(part) / max(1, whole.size))


def _size_of(files: Sequence[FileState]) -> int:
    return sum(file.size for file in files)


def _check_limit(name: str, limit: object) -> None:
    is_count = isinstance(limit, int) and not isinstance(limit, bool) and limit >= 0
    is_share = isinstance(limit, float) and 0 <= limit <= 1
    if not (limit is None or is_count or is_share):
        raise UsageError(
            f"{name} must be a count of files, or a share from 0% to 100% (0.0 to 1.0), "
            f"not {limit!r}"
        )
