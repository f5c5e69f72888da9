"""Exit codes, and which one a status, an error or a signal gets."""

from __future__ import annotations

from hamstream.errors import DamageError, UsageError

OK = 0
REPAIRABLE = 1
USAGE = 2
LOST = 3
OTHER = 4

# Shells report a death by signal as this plus the signal's number.
_SIGNAL_BASE = 128
INTERRUPTED = 130  # By Ctrl-C, which is signal 2.

_WORST_LAST = (OK, REPAIRABLE, OTHER, USAGE, LOST)
_OF_STATUS = {"clean": OK, "repaired": OK, "protected": OK, "repairable": REPAIRABLE, "lost": LOST}


def worst(a: int, b: int) -> int:
    return max(a, b, key=_WORST_LAST.index)


def of_status(status: str) -> int:
    return _OF_STATUS.get(status, OTHER)


def of_error(error: BaseException) -> int:
    if isinstance(error, UsageError):
        return USAGE
    if isinstance(error, DamageError):
        return LOST
    return OTHER


def of_signal(number: int) -> int:
    return _SIGNAL_BASE + number
