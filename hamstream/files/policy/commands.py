"""Spells out commands that can be pasted into a shell."""

from __future__ import annotations

import shlex
import sys
from collections.abc import Sequence
from typing import NamedTuple

_PRINTABLE_ASCII = frozenset(range(ord(" "), ord("~") + 1))
# What stands for itself between $' and ' in a POSIX shell.
_PLAIN_BYTES = _PRINTABLE_ASCII - frozenset(b"'\\")


class Protection(NamedTuple):
    """Where a file's parity is. For a file that is wrapped or has none, all three are None."""

    sidecar: str | None = None
    set_root: str | None = None
    parity: str | None = None  # What --parity must say, for a command to find that set.


def command(words: str, paths: str | Sequence[str], protection: Protection) -> str:
    """For example `hamstream repair --force photos/a.jpg`, where `words` is "repair --force"."""
    if isinstance(paths, str):
        paths = [paths]
    parts = ["hamstream", words]
    if protection.parity:
        parts += ["--parity", quoted_path(protection.parity)]
    parts += map(quoted_path, paths)
    return " ".join(parts)


def quoted_path(path: str) -> str:
    """Quote a path, so that it is not taken for a flag either."""
    return quoted(f"./{path}" if path.startswith("-") else path)


def quoted(text: str) -> str:
    """Quote `text` as one word for a shell, with nothing in it that could steer a terminal."""
    if text.isprintable():
        return f'"{text}"' if sys.platform == "win32" else shlex.quote(text)
    raw = text.encode(sys.getfilesystemencoding(), sys.getfilesystemencodeerrors())
    spelled = (chr(byte) if byte in _PLAIN_BYTES else f"\\x{byte:02x}" for byte in raw)
    return f"$'{''.join(spelled)}'"
