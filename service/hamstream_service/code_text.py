"""Prints a code's parameters and matrices, and the working of a decoding."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from hamstream.codes import Decoded, Hamming, LinearCode, Word, read_word, write_word
from hamstream.errors import UsageError
from hamstream_service.matrix_text import MAX_ONE_DIGIT_FIELD
from hamstream_service.text import print_json, table

BINARY = 2

# The rows of a longer code would be folded even by a wide terminal.
_MAX_SHOWN_LENGTH = 128
# A longer code has hundreds of weights, with counts too long to read.
_MAX_LENGTH_FOR_WEIGHTS = 256
# With a space after each symbol, a longer row would not fit in 80 columns.
_MAX_SPACED_LENGTH = 40

Matrix = Sequence[Sequence[int]]
# A label and its text: one line of a table.
LabelledLine = tuple[str, str]


def print_code(code: LinearCode, *, as_json: bool) -> None:
    facts: dict[str, object] = {"q": code.q, "length": code.length, "dimension": code.dimension}
    refusals = {}
    for name, work_out in _costly_facts(code).items():
        try:
            facts[name] = work_out()
        except UsageError as error:
            facts[name] = None
            refusals[name] = f"not worked out: {error}"

    matrices: dict[str, Matrix] = {}
    if code.length <= _MAX_SHOWN_LENGTH or as_json:
        matrices["generator_matrix"] = code.generator_matrix
        matrices["parity_check_matrix"] = code.parity_check_matrix
        if type(code) is LinearCode:
            systematic, columns = code.systematic_form()
            matrices["systematic_form"] = systematic.generator_matrix
            facts["systematic_columns"] = columns
    if as_json:
        print_json(facts | matrices)
        return

    lines = []
    for name, value in facts.items():
        lines.append((name.replace("_", " "), refusals.get(name) or _format_fact(value)))
    print(table(lines, left=2))
    for name, matrix in matrices.items():
        print(f"\n{name.replace('_', ' ')}\n{_format_matrix(matrix, code.q)}")
    if not matrices:
        print("\nThe matrices are too wide to show; --json has them.")


def _costly_facts(code: LinearCode) -> dict[str, Callable[[], object]]:
    """How to work out each fact that a large code may refuse, by its JSON key."""
    facts: dict[str, Callable[[], object]] = {
        "minimum_distance": lambda: code.minimum_distance,
        "corrects": lambda: (code.minimum_distance - 1) // 2,
        "perfect": code.is_perfect,
    }
    if code.length <= _MAX_LENGTH_FOR_WEIGHTS:
        facts["sphere_packing_bound"] = code.sphere_packing_bound
        facts["weight_distribution"] = code.weight_distribution
    return facts


def _format_fact(value: object) -> str:
    if isinstance(value, list):  # The weight distribution.
        return ", ".join(f"A{weight} = {count}" for weight, count in enumerate(value) if count)
    if isinstance(value, tuple):  # An order of columns.
        return " ".join(map(str, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return str(value)


def _format_matrix(rows: Matrix, q: int) -> str:
    if not rows:
        return "  (no rows)"
    is_packed = q <= MAX_ONE_DIGIT_FIELD and len(rows[0]) > _MAX_SPACED_LENGTH
    gap = "" if is_packed else " "
    width = len(str(q - 1))
    lines = []
    for row in rows:
        lines.append("  " + gap.join(f"{symbol:{width}}" for symbol in row))
    return "\n".join(lines)


def print_decoding(code: LinearCode, received: str, result: Decoded, *, explain: bool) -> None:
    lines = []
    if explain:
        lines.append(("received", _format_word(received, code.q)))
        if isinstance(code, Hamming):
            lines += _syndrome_working(code, received, result)
        else:
            lines.append(_transform_working(result))
    lines.append(("status", f"{result.status} {_format_errors(result, code.q)}"))
    if result.codeword is not None:
        lines.append(("codeword", str(result.codeword)))
        lines.append(("message", str(result.message)))
    print(table(lines, left=2))


def _format_errors(result: Decoded, q: int) -> str:
    errors = []
    for position, value in result.errors.items():
        amount = "" if q == BINARY else f" (minus {value})"
        errors.append(f"position {position}{amount}")
    return ", ".join(errors)


def _transform_working(result: Decoded) -> LabelledLine:
    if result.message is None:
        found = "two codewords or more are equally near"
    else:
        found = f"one codeword is nearest, at distance {len(result.errors)}"
    return "transform", f"the Walsh-Hadamard transform scores every codeword: {found}"


def _syndrome_working(code: Hamming, received: str, result: Decoded) -> list[LabelledLine]:
    syndrome = read_word(code.syndrome(received), code.q)
    lines = []
    if code.length <= _MAX_SHOWN_LENGTH:
        for index, row in enumerate(code.parity_check_matrix):
            product = f"{_format_word(row, code.q)}  times the word is {syndrome[index]}"
            lines.append((f"row {index + 1} of H", product))
    lines.append(("syndrome", _format_word(syndrome, code.q)))

    for position, value in result.errors.items():
        lines.append(("it matches", _matching_column(code, position, value)))
    if result.status == "clean":
        lines.append(("it is zero", "so the word is a codeword"))
    elif result.status == "uncorrectable":
        overall_parity_holds = code.extended and not syndrome[-1]
        if overall_parity_holds:
            reason = "the overall parity holds, so there are two errors"
        else:
            reason = "there is more than one error"
        lines.append(("it matches", f"no column of H: {reason}"))
    return lines


def _matching_column(code: Hamming, position: int, value: int) -> str:
    symbols = [row[position - 1] for row in code.parity_check_matrix]
    column = f"column {position} of H ({_format_word(symbols, code.q)})"
    if code.q == BINARY:
        return f"{column}, so flip the bit at position {position}"
    return f"{value} times {column}, so subtract {value} at position {position}"


def _format_word(word: Word, q: int) -> str:
    return str(write_word(read_word(word, q), "", q))
