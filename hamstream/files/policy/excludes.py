"""Which names a list of patterns leaves out, as git reads a .gitignore file.

Git asks about each folder on the way down, and then about the file. For each, the last pattern
that matches *that very name* decides, and nothing in an excluded folder can be taken back in.
pathspec instead lets a pattern for a folder match all that lies in it, so that `!*/` would take
in every file. It is therefore asked only about one part of a name at a time.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from hamstream.errors import UsageError

# As long as the longest name that a set can hold.
_MAX_PATTERN = 4096
# An error quotes this much of a bad pattern: enough to know it by, and less than a line.
_SHOWN_OF_PATTERN = 60

# Git knows these within brackets, and pathspec does not.
_CHARACTER_CLASSES = {
    "[:alnum:]": "0-9A-Za-z",
    "[:alpha:]": "A-Za-z",
    "[:blank:]": " \t",
    "[:digit:]": "0-9",
    "[:lower:]": "a-z",
    "[:space:]": " \t-\r",
    "[:upper:]": "A-Z",
    "[:xdigit:]": "0-9A-Fa-f",
}
_UNESCAPED_TRAILING_SPACES = re.compile(r"(?<!\\) +$")

_Glob: TypeAlias = Callable[[str], object]
"""Says whether one part of a name matches."""


class _Pattern(NamedTuple):
    """One line of a .gitignore file, with a glob for each part between its slashes."""

    globs: list[_Glob | None]  # None stands for `**`: any number of folders.
    is_anchored: bool  # Otherwise its one glob is for the last part of a name.
    folders_only: bool
    is_negated: bool  # It begins with `!`, and takes back in what it matches.

    def matches(self, parts: Sequence[str]) -> bool:
        if not self.is_anchored:
            parts = parts[-1:]
        # How many parts the globs so far can have used up.
        counts = {0}
        for glob in self.globs:
            if glob is None:
                counts = set(range(min(counts), len(parts) + 1))
            else:
                counts = {used + 1 for used in counts if used < len(parts) and glob(parts[used])}
            if not counts:
                return False
        return len(parts) in counts


class Excludes:
    """A list of patterns, to be asked about names.

    Names are relative to the folder that the patterns are for, with / between their parts.
    """

    def __init__(self, patterns: Sequence[str] = ()) -> None:
        parsed = [_parse(pattern) for pattern in patterns]
        self._last_first = [pattern for pattern in reversed(parsed) if pattern]

    def __bool__(self) -> bool:
        return bool(self._last_first)

    def match(self, name: str, *, is_folder: bool = False) -> bool:
        """Whether this is excluded, or lies in a folder that is."""
        if not self._last_first:
            return False
        parts = name.split("/")
        folders = (parts[:count] for count in range(1, len(parts)))
        if any(self._decide(folder, is_folder=True) for folder in folders):
            return True
        return self._decide(parts, is_folder=is_folder)

    def match_itself(self, name: str, *, is_folder: bool) -> bool:
        """Whether this very name is excluded. A walk has asked about the folders above already."""
        return bool(self._last_first) and self._decide(name.split("/"), is_folder=is_folder)

    def _decide(self, parts: Sequence[str], *, is_folder: bool) -> bool:
        for pattern in self._last_first:
            if (is_folder or not pattern.folders_only) and pattern.matches(parts):
                return not pattern.is_negated
        return False


def _parse(pattern: object) -> _Pattern | None:
    """Parse one pattern. Returns None for a comment or an empty line."""
    if not isinstance(pattern, str) or len(pattern) > _MAX_PATTERN or "\0" in pattern:
        raise _not_a_pattern(pattern)
    text = _UNESCAPED_TRAILING_SPACES.sub("", pattern.rstrip("\r\n"))
    if not text or text.startswith("#"):
        return None
    is_negated = text.startswith("!")
    folders_only = text.endswith("/")
    text = text.removeprefix("!").removesuffix("/")
    parts = text.removeprefix("/").split("/")
    if parts[-1] == "**":  # At the end it means all that is inside, but not the folder itself.
        parts.append("*")
    try:
        globs = [None if part == "**" else _glob_for(part) for part in parts]
    except (ValueError, re.error):
        raise _not_a_pattern(pattern) from None
    return _Pattern(
        globs, is_anchored="/" in text, folders_only=folders_only, is_negated=is_negated
    )


def _glob_for(part: str) -> _Glob:
    from pathspec import GitIgnoreSpec

    for name, characters in _CHARACTER_CLASSES.items():
        part = part.replace(name, characters)
    if part.endswith(" ") and not part.endswith("\\ "):
        part = part[:-1] + "\\ "  # Only the end of the whole pattern loses its spaces.
    [pattern] = GitIgnoreSpec.from_lines([f"/{part}"]).patterns
    if not part or pattern.include is None:  # To git too, an unclosed bracket matches nothing.
        return lambda name: False
    glob: _Glob = pattern.match_file
    return glob


def _not_a_pattern(pattern: object) -> UsageError:
    return UsageError(
        f"{str(pattern)[:_SHOWN_OF_PATTERN]!r} is not a pattern to exclude: write it as in a "
        ".gitignore file, like '*.tmp' or 'cache/'"
    )
