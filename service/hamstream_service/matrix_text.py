"""Reads a matrix as people type it, paste it or export it."""

from __future__ import annotations

import re
import unicodedata

from hamstream.errors import UsageError

MAX_TEXT = 8 << 20
_DECORATION = re.compile(
    r"\Asep=.$|^```\w*$"  # a spreadsheet's hint; a Markdown fence
    r"|#(?![A-Z/0]+[!?]|N/A|#+[,;\t]).*"  # a comment, but not a spreadsheet's #REF!
    r"|^[ \t]*[A-Za-z]\w{0,30}[ \t]*:?="  # G =
    r"|\b(?:np\.)?(?:array|[mM]atrix)(?=\()|\\(?:begin|end)\{\w{1,20}\}",  # NumPy, Sage, LaTeX
    re.MULTILINE,
)
_NUMBER = re.compile(r"\+?\d{1,4}(\.\d{0,30})?([eE][-+]?\d{1,2})?")


def parse_matrix(text: str, q: int) -> list[list[int]]:
    text = unicodedata.normalize("NFKC", text).replace("\ufeff", "")
    text = _DECORATION.sub("", text).replace("\\\\", "]")
    if text.count("[") > 2:  # a long row in brackets may be folded over several lines
        text = re.sub(
            r"\[[^\[\]]*\]", lambda row: row[0].replace("\n", " ") + "\n" * row[0].count("\n"), text
        )
    pieces = [
        (number, piece)
        for number, line in enumerate(text.split("\n"), 1)
        for piece in re.split(r"[\])}]", line)
        if re.search(r"\w", piece)
    ]
    _refuse_empty_cells(pieces)
    rows = []
    for number, piece in pieces:
        for row in _rows(piece, q, alone=len(pieces) == 1):
            if cells := [cell for cell in re.split(r"[\s,;|&\"'\[({]+", row) if cell]:
                rows.append(_symbols(number, cells, q))
    return rows


def _refuse_empty_cells(pieces: list[tuple[int, str]]) -> None:
    """A spreadsheet parts its cells by one tab, comma or semicolon, and so keeps the empty ones."""
    for mark in "\t,;":
        # A row with words in it has a better message coming.
        rows = [
            (number, piece.split(mark))
            for number, piece in pieces
            if mark in piece and not re.search("[a-df-z]", piece, re.IGNORECASE)
        ]
        # Outside a table of single numbers, a mark at the end of a row is only punctuation.
        is_table = len({len(cells) for _, cells in rows}) == 1 < len(rows) and not any(
            re.search(r"\d[\s,;]+\d|\d{3}", cell) for _, cells in rows for cell in cells
        )
        for number, cells in rows:
            full = {column for column, cell in enumerate(cells) if re.search(r"\w", cell)}
            for column in range(len(cells)) if is_table else range(min(full), max(full)):
                if column not in full:
                    raise UsageError(
                        f"line {number} has an empty cell, in column {column + 1}: write 0 if "
                        "that is meant, or take it out"
                    )


def _rows(piece: str, q: int, alone: bool) -> list[str]:
    """A spreadsheet writes one row as `1;0;1`, but `1 0; 0 1` and `110,011` are two rows each.

    So is `110 011`, as `echo` writes it, unless its words differ in length.
    """
    if alone and q <= 10 and not re.search(r"\.|(?<!\d)\d(?!\d)", piece):
        if re.search(r"\d\W*[;,]\W*\d", piece):
            return re.split("[;,]", piece)
        if len({len(word) for word in re.findall(r"\d+", piece)}) == 1 and "|" not in piece:
            return piece.split()
    parts = piece.split(";")
    # "1,0;0,0;1,0" could be decimal commas; then each part would end in zeros alone.
    several = any(re.search(r"\d[\s,]+\d", part) for part in parts)
    decimal = (
        not alone and all(re.fullmatch(r"\W*\d+,0+\W*", part) for part in parts) and len(parts) > 1
    )
    return [piece.replace(",", ".")] if decimal else parts if several else [piece]


def _symbols(number: int, cells: list[str], q: int) -> list[int]:
    # Digits are packed if no symbol has two, and the row is not plainly one number a cell.
    if (
        q <= 10
        and all(cell.isdecimal() for cell in cells)
        and (len(cells) == 1 or sum(len(cell) > 1 for cell in cells) * 2 >= len(cells))
    ):
        return [int(digit) for cell in cells for digit in cell]
    for cell in cells:
        if not (_NUMBER.fullmatch(cell) and float(cell).is_integer()):
            raise UsageError(
                f"line {number}: {cell[:20]!r} is not a symbol of GF({q}): use whole numbers "
                "from 0 "
                f"to {q - 1}{', with spaces between' if q > 10 else ''}, and no headings"
            )
    return [int(float(cell)) for cell in cells]
