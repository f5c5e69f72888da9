"""Text from files and peers: reading it as editors save it, and showing it harmlessly."""

from __future__ import annotations

import codecs
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import BinaryIO

from hamstream.errors import UsageError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(file: BinaryIO, limit: int) -> str:
    """UTF-8 or UTF-16, with or without a byte-order mark, with any line ends."""
    raw = file.read(limit + 1)
    if len(raw) > limit:
        raise UsageError(f"it is larger than the limit of {limit:,} bytes")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise UsageError(
            f"line {line} is neither UTF-8 nor UTF-16 text: save it as UTF-8"
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def plain(text: str) -> str:
    """`text` with control characters spelled out, so that a name cannot steer a terminal."""
    return (
        text
        if text.isprintable()
        else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    )


def say(text: str) -> None:
    print(plain(text), file=sys.stderr, flush=True)


def print_json(fields: dict[str, object]) -> None:
    import json

    print(json.dumps(fields), flush=True)


def table(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Columns padded to line up: the first `left` of them to the left, the rest to the right."""
    cells = [[plain(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if i < left else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in cells
    )


def unknown(what: str, name: str, known: Iterable[str]) -> UsageError:
    from difflib import get_close_matches

    choices = sorted(known)
    near = get_close_matches(name[:60].lower(), choices, n=1)
    advice = f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(choices)}"
    return UsageError(f"unknown {what} {name[:60]!r}: {advice}")


@contextmanager
def concerning(where: str) -> Iterator[None]:
    """Say which flag, key or file a usage error is about."""
    try:
        yield
    except UsageError as error:
        raise UsageError(f"{where}: {error}") from None
