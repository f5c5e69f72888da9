"""Reads a matrix as people type it, paste it or export it.

The same matrix may come from a shell, a spreadsheet, NumPy, Sage or LaTeX. The text is stripped
of what those put around it, and cut into *pieces* at line ends and closing brackets. A piece is
usually one row, but may hold several. A row is cut into *cells*, and a cell is one symbol, or in a
small field several digits that are written together.
"""

from __future__ import annotations

import re
import unicodedata
from typing import NamedTuple

from hamstream.errors import UsageError

# The largest matrix that a code accepts has under 400,000 symbols. This allows 20 bytes for each.
MAX_TEXT = 8 << 20
# Up to this size of field every symbol is one digit, so symbols need nothing between them.
MAX_ONE_DIGIT_FIELD = 10

_DECORATION = re.compile(
    r"\Asep=.$|^```\w*$"  # a spreadsheet's hint; a Markdown fence
    r"|#(?![A-Z/0]+[!?]|N/A|#+[,;\t]).*"  # a comment, but not a spreadsheet's #REF!
    r"|^[ \t]*[A-Za-z]\w{0,30}[ \t]*:?="  # G =
    r"|\b(?:np\.)?(?:array|[mM]atrix)(?=\()|\\(?:begin|end)\{\w{1,20}\}",  # NumPy, Sage, LaTeX
    re.MULTILINE,
)
_LATEX_ROW_END = "\\\\"
_INNERMOST_BRACKETS = re.compile(r"\[[^\[\]]*\]")
_CLOSING_BRACKET = re.compile(r"[\])}]")
_BETWEEN_CELLS = re.compile(r"[\s,;|&\"'\[({]+")
_NUMBER = re.compile(r"\+?\d{1,4}(\.\d{0,30})?([eE][-+]?\d{1,2})?")
_LETTER_BUT_FOR_AN_EXPONENT = re.compile("[a-df-z]", re.IGNORECASE)
_SEVERAL_SYMBOLS = re.compile(r"\d[\s,;]+\d|\d{3}")
_POINT_OR_LONE_DIGIT = re.compile(r"\.|(?<!\d)\d(?!\d)")
_WHOLE_NUMBER_WITH_DECIMAL_COMMA = re.compile(r"\W*\d+,0+\W*")

# A matrix as a list of lists has one bracket around it all, and one for each of its rows.
_FEWEST_NESTED_BRACKETS = 3
# Enough of a bad cell to find it by.
_QUOTED_LENGTH = 20


class _TextPiece(NamedTuple):
    """Text up to a line end or a closing bracket."""

    line_number: int
    text: str


def parse_matrix(text: str, q: int) -> list[list[int]]:
    """The rows of a matrix over GF(q). Whether they are of one length is not checked here."""
    pieces = _cut_into_pieces(_strip_decoration(text))
    for separator in "\t,;":
        _refuse_empty_cells(pieces, separator)
    rows = []
    for piece in pieces:
        for row in _cut_into_rows(piece.text, q, is_whole_matrix=len(pieces) == 1):
            cells = [cell for cell in _BETWEEN_CELLS.split(row) if cell]
            if cells:
                rows.append(_symbols(cells, q, piece.line_number))
    return rows


def _strip_decoration(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).replace("\ufeff", "")
    text = _DECORATION.sub("", text)
    text = text.replace(_LATEX_ROW_END, "]")
    if text.count("[") >= _FEWEST_NESTED_BRACKETS:
        text = _INNERMOST_BRACKETS.sub(_unfold, text)
    return text


def _unfold(row: re.Match[str]) -> str:
    """Put a row that was folded on one line. Its line ends follow it, to keep the line numbers."""
    text = row[0]
    return text.replace("\n", " ") + "\n" * text.count("\n")


def _cut_into_pieces(text: str) -> list[_TextPiece]:
    pieces = []
    for line_number, line in enumerate(text.split("\n"), start=1):
        for piece in _CLOSING_BRACKET.split(line):
            if _has_content(piece):
                pieces.append(_TextPiece(line_number, piece))
    return pieces


def _has_content(text: str) -> bool:
    return re.search(r"\w", text) is not None


def _refuse_empty_cells(pieces: list[_TextPiece], separator: str) -> None:
    """A spreadsheet puts exactly one separator between cells, so two in a row mean an empty one."""
    # A row with words in it has a better message coming.
    separated = [
        piece
        for piece in pieces
        if separator in piece.text and not _LETTER_BUT_FOR_AN_EXPONENT.search(piece.text)
    ]
    rows = [piece.text.split(separator) for piece in separated]
    is_table = _is_table_of_numbers(rows)
    for piece, cells in zip(separated, rows, strict=True):
        filled = {column for column, cell in enumerate(cells) if _has_content(cell)}
        # Outside a table, a separator at either end of a row is only punctuation.
        columns = range(len(cells)) if is_table else range(min(filled), max(filled))
        for column in columns:
            if column not in filled:
                raise UsageError(
                    f"line {piece.line_number} has an empty cell, in column {column + 1}: "
                    "write 0 if that is meant, or take it out"
                )


def _is_table_of_numbers(rows: list[list[str]]) -> bool:
    """Whether there are several rows, all equally long, with at most one number in a cell."""
    lengths = {len(cells) for cells in rows}
    if len(rows) <= 1 or len(lengths) > 1:
        return False
    return not any(_SEVERAL_SYMBOLS.search(cell) for cells in rows for cell in cells)


def _cut_into_rows(piece: str, q: int, *, is_whole_matrix: bool) -> list[str]:
    """A spreadsheet writes one row as `1;0;1`, but `1 0; 0 1` and `110,011` are two rows each.

    So is `110 011`, as `echo` writes it, unless its words differ in length.
    """
    has_only_packed_digits = q <= MAX_ONE_DIGIT_FIELD and not _POINT_OR_LONE_DIGIT.search(piece)
    if is_whole_matrix and has_only_packed_digits:
        if re.search(r"\d\W*[;,]\W*\d", piece):
            return re.split("[;,]", piece)
        word_lengths = {len(word) for word in re.findall(r"\d+", piece)}
        if len(word_lengths) == 1 and "|" not in piece:
            return piece.split()

    parts = piece.split(";")
    if not is_whole_matrix and _has_decimal_commas(parts):
        return [piece.replace(",", ".")]
    semicolons_end_rows = any(re.search(r"\d[\s,]+\d", part) for part in parts)
    return parts if semicolons_end_rows else [piece]


def _has_decimal_commas(parts: list[str]) -> bool:
    """In much of Europe a spreadsheet writes the row 1 0 1 as `1,0;0,0;1,0`."""
    return len(parts) > 1 and all(map(_WHOLE_NUMBER_WITH_DECIMAL_COMMA.fullmatch, parts))


def _symbols(cells: list[str], q: int, line_number: int) -> list[int]:
    if q <= MAX_ONE_DIGIT_FIELD and _are_packed(cells):
        return [int(digit) for digit in "".join(cells)]
    for cell in cells:
        if not (_NUMBER.fullmatch(cell) and float(cell).is_integer()):
            spacing = ", with spaces between" if q > MAX_ONE_DIGIT_FIELD else ""
            raise UsageError(
                f"line {line_number}: {cell[:_QUOTED_LENGTH]!r} is not a symbol of GF({q}): "
                f"use whole numbers from 0 to {q - 1}{spacing}, and no headings"
            )
    return [int(float(cell)) for cell in cells]


def _are_packed(cells: list[str]) -> bool:
    """Whether each digit is a symbol, as in `1011 0100`, and not each cell, as in `1 0 11 0`."""
    if not all(cell.isdecimal() for cell in cells):
        return False
    long_cells = [cell for cell in cells if len(cell) > 1]
    return len(cells) == 1 or 2 * len(long_cells) >= len(cells)
