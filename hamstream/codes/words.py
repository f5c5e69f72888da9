"""Converts between words as people give them and as codes hold them.

People give text, bitarrays or sequences of ints. Codes hold a `bytes`, with a symbol in each byte.
"""

from __future__ import annotations

from collections.abc import Sequence
from operator import index, ne
from typing import TypeAlias

from bitarray import bitarray

from hamstream.codes.field import BINARY, MAX_ORDER
from hamstream.errors import UsageError

Word: TypeAlias = str | bitarray | Sequence[int]

# Up to this q every symbol is one decimal digit, so text needs no spaces between symbols.
_MAX_PACKED_Q = 10
# No symbol is nearly this long, and `int` raises an error of its own for thousands of digits.
_TOO_MANY_DIGITS = 100
# A message quotes this much of a bad token, which is enough to find it by.
_QUOTED_CHARACTERS = 20


def read_word(word: Word, q: int, what: str = "the word", length: int | None = None) -> bytes:
    """Return the symbols of `word`, checked against the field and the expected length.

    `what` names the word in error messages.
    """
    try:
        if isinstance(word, str):
            symbols = _parse_text(word, q, what)
        else:
            symbols = [index(symbol) for symbol in word]
    except TypeError:
        raise UsageError(
            f"{what} must be a string, a bitarray or a sequence of whole numbers"
        ) from None
    for position, symbol in enumerate(symbols, start=1):
        if not 0 <= symbol < q:
            raise UsageError(
                f"{what} has {symbol} at position {position}, which is outside GF({q}): "
                f"symbols run from 0 to {q - 1}"
            )
    if length is not None and len(symbols) != length:
        hint = "; over this field, put spaces between symbols" if q > _MAX_PACKED_Q else ""
        raise UsageError(f"{what} must have length {length}, not {len(symbols)}{hint}")
    return bytes(symbols)


def _parse_text(text: str, q: int, what: str) -> list[int]:
    without_brackets = text.strip("[]() \t\r\n")
    tokens = without_brackets.replace(",", " ").replace(";", " ").split()
    is_packed = q <= _MAX_PACKED_Q and len(tokens) == 1
    if is_packed:
        tokens = list(tokens[0])
    for position, token in enumerate(tokens, start=1):
        if not token.removeprefix("-").isdecimal() or len(token) >= _TOO_MANY_DIGITS:
            quoted = token[:_QUOTED_CHARACTERS]
            raise UsageError(f"{what} has {quoted!r} at position {position}: not a number")
    return [int(token) for token in tokens]


def write_word(symbols: bytes, like: Word, q: int) -> Word:
    """Return `symbols` in the form that `like` has, so that a round trip compares equal."""
    if isinstance(like, str):
        separator = "" if q <= _MAX_PACKED_Q else " "
        return separator.join(map(str, symbols))
    if isinstance(like, bitarray) and q == BINARY:
        return bitarray(list(symbols))
    if isinstance(like, bytes):
        return symbols
    if isinstance(like, list):
        return list(symbols)
    return tuple(symbols)


def _read_in_any_field(word: Word) -> bytes:
    """Read a word whose field is not known. Text of nothing but digits has a symbol in each."""
    is_packed = isinstance(word, str) and word.isdecimal()
    return read_word(word, q=_MAX_PACKED_Q if is_packed else MAX_ORDER)


def hamming_weight(word: Word) -> int:
    """Count the symbols of `word` that are not zero.

    >>> hamming_weight("10201")
    3
    """
    symbols = _read_in_any_field(word)
    return len(symbols) - symbols.count(0)


def hamming_distance(a: Word, b: Word) -> int:
    """Count the positions in which two words of one length differ.

    >>> hamming_distance("101101", "100110")
    3
    """
    first = _read_in_any_field(a)
    second = _read_in_any_field(b)
    if len(first) != len(second):
        raise UsageError(f"the words must have one length, not {len(first)} and {len(second)}")
    return sum(map(ne, first, second))
