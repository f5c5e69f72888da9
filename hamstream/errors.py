"""Every error that hamstream raises.

HamstreamError
├── UsageError (ValueError)       an argument breaks a stated rule or limit
├── DamageError                   damage beyond repair; names the lost ranges
├── FormatError                   not a hamstream file
│   └── NewerFormatError          written by a later hamstream
├── FileError (OSError)           a file cannot be read or written, or changed meanwhile
└── LinkError (ConnectionError)   a link cannot be made, or was lost

A FileError or LinkError that stems from the system is also an instance of the system's own
class, such as FileNotFoundError, so code written for gzip or asyncio catches it unchanged.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any, TypeVar


class HamstreamError(Exception):
    """The root of every error that hamstream raises."""


class UsageError(HamstreamError, ValueError):
    """An argument breaks a stated rule or limit."""


class DamageError(HamstreamError):
    """The damage is beyond repair. `lost_ranges` holds (start, end) offsets in the data."""

    def __init__(self, message: str, lost_ranges: Sequence[tuple[int, int]] = ()) -> None:
        super().__init__(message)
        self.lost_ranges = list(lost_ranges)


class FormatError(HamstreamError):
    """The input is not a hamstream file."""


class NewerFormatError(FormatError):
    """The input was written by a later hamstream."""


class FileError(HamstreamError, OSError):
    """A file cannot be read or written, or changed while it was being read."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _pickle_recipe(FileError, self)


class LinkError(HamstreamError, ConnectionError):
    """A link cannot be made, or was lost."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _pickle_recipe(LinkError, self)


def explain(error: BaseException, about: str | None = None) -> str:
    """Say what went wrong. The file is named, unless the caller's message is already `about` it."""
    if isinstance(error, MemoryError):
        return "there is not enough memory"
    if not isinstance(error, OSError) or not error.strerror:
        return str(error)
    name = error.filename
    if isinstance(name, bytes):
        name = name.decode(errors="surrogateescape")
    if isinstance(name, str) and name != about:
        return f"{name}: {error.strerror}"
    return error.strerror


_Ours = TypeVar("_Ours", FileError, LinkError)


def adopt(ours: type[_Ours], error: OSError) -> _Ours:
    """Return `error` as an instance of both `ours` and its own built-in class."""
    if isinstance(error, ours):
        return error
    builtin = next(base for base in type(error).__mro__ if base.__module__ == "builtins")
    return _rebuilt(ours, builtin, error.args, error.filename)


def _pickle_recipe(ours: type, error: OSError) -> tuple[Any, ...]:
    """Tell pickle how to rebuild an error, since it cannot import a class made by `adopt`."""
    builtin = type(error).__bases__[-1]
    return _rebuilt, (ours, builtin, error.args, error.filename)


def _rebuilt(ours: type[_Ours], builtin: type, args: tuple[Any, ...], filename: object) -> _Ours:
    # mypy does not see that a class is hashable unless it is typed as a plain `type`.
    our_class: type = ours
    error: _Ours = _subclass_of_both(our_class, builtin)(*args)
    if filename is not None:
        error.filename = filename
    return error


@cache
def _subclass_of_both(ours: type, builtin: type) -> type:
    if issubclass(ours, builtin):
        return ours
    return type(ours.__name__, (ours, builtin), {})
