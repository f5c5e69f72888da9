"""Exit codes."""

from __future__ import annotations

from hamstream.errors import DamageError, UsageError

OK, REPAIRABLE, USAGE, LOST, OTHER = range(5)
INTERRUPTED = 130

_WORST_LAST = (OK, REPAIRABLE, OTHER, USAGE, LOST)
_OF_STATUS = {"clean": OK, "repaired": OK, "protected": OK, "repairable": REPAIRABLE, "lost": LOST}


def worst(a: int, b: int) -> int:
    return max(a, b, key=_WORST_LAST.index)


def of_status(status: str) -> int:
    return _OF_STATUS.get(status, OTHER)


def of_error(error: BaseException) -> int:
    return (
        USAGE
        if isinstance(error, UsageError)
        else LOST
        if isinstance(error, DamageError)
        else OTHER
    )
