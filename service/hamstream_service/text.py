"""Text from files and peers: reading it as editors save it, and showing it harmlessly."""

from __future__ import annotations

import codecs
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import BinaryIO

from hamstream.errors import UsageError

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DOS_END_OF_FILE = "\x1a"
# Longer than any name that we know, and short enough for a message.
_QUOTED_LENGTH = 60


def read_text(file: BinaryIO, limit: int) -> str:
    """UTF-8 or UTF-16, with or without a byte-order mark, with any line ends."""
    raw = file.read(limit + 1)
    if len(raw) > limit:
        raise UsageError(f"it is larger than the limit of {limit:,} bytes")
    try:
        text = raw.decode(_encoding_of(raw))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise UsageError(
            f"line {line} is neither UTF-8 nor UTF-16 text: save it as UTF-8"
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix(_DOS_END_OF_FILE)


def _encoding_of(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte in a first character that is ASCII.
    if raw[:1] == b"\0":
        return "utf-16-be"
    if raw[1:2] == b"\0":
        return "utf-16-le"
    return "utf-8-sig"


def plain(text: str) -> str:
    """`text` with control characters spelled out, so that a name cannot steer a terminal."""
    if text.isprintable():
        return text
    return "".join(map(_spell_out, text))


def _spell_out(character: str) -> str:
    return character if character.isprintable() else ascii(character).strip("'")


def say(text: str) -> None:
    """Print a line for people. It goes to standard error, since the output may be data."""
    print(plain(text), file=sys.stderr, flush=True)


def print_json(fields: dict[str, object]) -> None:
    import json

    print(json.dumps(fields), flush=True)


def table(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Columns padded to line up: the first `left` of them to the left, the rest to the right."""
    cells = [[plain(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = []
    for row in cells:
        padded = []
        for column, cell in enumerate(row):
            pad = cell.ljust if column < left else cell.rjust
            padded.append(pad(widths[column]))
        lines.append("  ".join(padded).rstrip())
    return "\n".join(lines)


def unknown(what: str, name: str, known: Iterable[str]) -> UsageError:
    """The error for a name that is not among those `known`, with the nearest one if it is near."""
    from difflib import get_close_matches

    name = name[:_QUOTED_LENGTH]
    choices = sorted(known)
    near = get_close_matches(name.lower(), choices, n=1)
    advice = f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(choices)}"
    return UsageError(f"unknown {what} {name!r}: {advice}")


@contextmanager
def concerning(where: str) -> Iterator[None]:
    """Say which flag, key or file a usage error is about."""
    try:
        yield
    except UsageError as error:
        raise UsageError(f"{where}: {error}") from None
