"""Codes a word at a time, for choosing one or checking homework."""

import sys
from collections.abc import Callable, Sequence
from typing import Annotated, Literal

import typer

from hamstream.codes import (
    Decoded,
    Hadamard,
    Hamming,
    LinearCode,
    Simplex,
    Word,
    field_of,
    read_word,
    write_word,
)
from hamstream.errors import UsageError
from hamstream_service import exits
from hamstream_service.cli.common import Json, example, group, option
from hamstream_service.matrix_text import MAX_TEXT, parse_matrix
from hamstream_service.text import concerning, print_json, read_text, table

app = group(
    "Show, use and analyze codes, a word at a time.", "hamstream code decode -r 3 --explain 1101101"
)

R = Annotated[int, option("R", "2 to 12.", "-r")]
Q = Annotated[int, option("Q", "The size of the field: a prime power up to 256.", "-q")]
Family = Annotated[
    Literal["hamming", "extended", "hadamard", "augmented", "simplex"],
    typer.Option("--code", help="`augmented` is the Hadamard code with one more message bit."),
]
Systematic = Annotated[
    bool, typer.Option("--systematic", help="Message first, check symbols last.")
]
Length = Annotated[int | None, option("N", "Shorten a Hamming code to this length.")]
Symbols = Annotated[
    list[str], typer.Argument(metavar="WORD", help="Digits; above GF(10), with spaces.")
]

_MAX_SHOWN = 128


def _build(family: str, r: int, q: int, systematic: bool, length: int | None) -> LinearCode:
    if family in ("hamming", "extended"):
        return Hamming(
            r,
            q,
            family == "extended",
            form="systematic" if systematic else "positional",
            length=length,
        )
    if q != 2 or systematic or length is not None:
        raise UsageError("-q, --systematic and --length are for Hamming codes")
    return Simplex(r) if family == "simplex" else Hadamard(r, augmented=family == "augmented")


def _word(words: list[str], q: int) -> str:
    """Groups of digits such as 1011 0100 are one word, where every symbol is one digit."""
    text = " ".join(words)
    return "".join(text.split()) if q <= 10 and "," not in text else text


def _text(word: Word, q: int) -> str:
    return str(write_word(read_word(word, q), "", q))


@app.command(
    epilog=example(
        "hamstream code show -r 3", "hamstream code show -r 7 --code extended --length 72"
    )
)
def show(
    r: R = 3,
    q: Q = 2,
    family: Family = "hamming",
    systematic: Systematic = False,
    length: Length = None,
    as_json: Json = False,
) -> None:
    """Show a code's parameters and matrices."""
    _describe(_build(family, r, q, systematic, length), as_json)


@app.command(epilog=example("hamstream code encode -r 3 1011"))
def encode(
    message: Symbols,
    r: R = 3,
    q: Q = 2,
    family: Family = "hamming",
    systematic: Systematic = False,
    length: Length = None,
) -> None:
    """Print the codeword for a message."""
    print(_build(family, r, q, systematic, length).encode(_word(message, q)))


@app.command(epilog=example("hamstream code decode -r 3 --explain 1101101"))
def decode(
    word: Symbols,
    r: R = 3,
    q: Q = 2,
    family: Family = "hamming",
    systematic: Systematic = False,
    length: Length = None,
    explain: Annotated[bool, typer.Option("--explain", help="Show the working.")] = False,
    as_json: Json = False,
) -> None:
    """Correct a word and print its message. Exits 3 if it cannot be corrected."""
    code, received = _build(family, r, q, systematic, length), _word(word, q)
    result = code.decode(received)
    if as_json:
        print_json(result._asdict() | {"syndrome": code.syndrome(received)})
    else:
        rows = _working(code, received, result) if explain else []
        mended = ", ".join(
            f"position {p}" + (f" (minus {v})" if q > 2 else "") for p, v in result.errors.items()
        )
        rows.append(("status", f"{result.status} {mended}"))
        if result.codeword is not None:
            rows += [("codeword", str(result.codeword)), ("message", str(result.message))]
        print(table(rows, left=2))
    raise typer.Exit(exits.LOST if result.status == "uncorrectable" else exits.OK)


def _working(code: LinearCode, received: str, result: Decoded) -> list[tuple[str, str]]:
    q, rows = code.q, [("received", _text(received, code.q))]
    if not isinstance(code, Hamming):
        nearest = f"one codeword is nearest, at distance {len(result.errors)}"
        found = "two codewords or more are equally near" if result.message is None else nearest
        return [
            *rows,
            ("transform", f"the Walsh-Hadamard transform scores every codeword: {found}"),
        ]
    syndrome = read_word(code.syndrome(received), q)
    for i, row in enumerate(code.parity_check_matrix if code.length <= _MAX_SHOWN else ()):
        rows.append((f"row {i + 1} of H", f"{_text(row, q)}  times the word is {syndrome[i]}"))
    rows.append(("syndrome", _text(syndrome, q)))
    for position, value in result.errors.items():
        column = _text([row[position - 1] for row in code.parity_check_matrix], q)
        times, action = ("", "flip the bit") if q == 2 else (f"{value} times ", f"subtract {value}")
        rows.append(
            (
                "it matches",
                f"{times}column {position} of H ({column}), so {action} at position {position}",
            )
        )
    if result.status == "clean":
        rows.append(("it is zero", "so the word is a codeword"))
    elif result.status == "uncorrectable":
        even = code.extended and not syndrome[-1]
        why = (
            "the overall parity holds, so there are two errors"
            if even
            else "there is more than one error"
        )
        rows.append(("it matches", f"no column of H: {why}"))
    return rows


@app.command(epilog=example("echo '1000110; 0100011; 0010101; 0001111' | hamstream code analyze"))
def analyze(
    file: Annotated[
        str,
        typer.Argument(metavar="FILE|-", help="Standard input if left out.", show_default=False),
    ] = "-",
    q: Q = 2,
    parity_check: Annotated[
        bool, typer.Option("--parity-check", help="The matrix is H, not G.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Work out everything about the code with this generator matrix."""
    field_of(q)
    with (
        concerning("the input" if file == "-" else file),
        open(sys.stdin.fileno() if file == "-" else file, "rb") as source,
    ):
        rows = parse_matrix(read_text(source, MAX_TEXT), q)
        code = LinearCode(parity_check=rows, q=q) if parity_check else LinearCode(rows, q=q)
    _describe(code, as_json)


def _describe(code: LinearCode, as_json: bool) -> None:
    facts: dict[str, object] = {"q": code.q, "length": code.length, "dimension": code.dimension}
    notes = {}
    small = code.length <= _MAX_SHOWN or as_json
    questions: dict[str, Callable[[], object]] = {
        "minimum_distance": lambda: code.minimum_distance,
        "corrects": lambda: (code.minimum_distance - 1) // 2,
        "perfect": code.is_perfect,
    }
    if code.length <= 2 * _MAX_SHOWN:
        questions |= {
            "sphere_packing_bound": code.sphere_packing_bound,
            "weight_distribution": code.weight_distribution,
        }
    for name, question in questions.items():
        try:
            facts[name] = question()
        except UsageError as error:
            facts[name], notes[name] = None, f"not worked out: {error}"
    matrices = (
        {"generator_matrix": code.generator_matrix, "parity_check_matrix": code.parity_check_matrix}
        if small
        else {}
    )
    if small and type(code) is LinearCode:
        systematic, order = code.systematic_form()
        matrices["systematic_form"] = systematic.generator_matrix
        facts["systematic_columns"] = order
    if as_json:
        print_json(facts | matrices)
        return
    print(
        table(
            [
                (name.replace("_", " "), notes.get(name) or _shown(value))
                for name, value in facts.items()
            ],
            left=2,
        )
    )
    for name, matrix in matrices.items():
        print(f"\n{name.replace('_', ' ')}\n{_matrix(matrix, code.q)}")
    if not small:
        print("\nThe matrices are too wide to show; --json has them.")


def _shown(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(f"A{weight} = {count}" for weight, count in enumerate(value) if count)
    if isinstance(value, tuple):
        return " ".join(map(str, value))
    return ("yes" if value else "no") if isinstance(value, bool) else str(value)


def _matrix(rows: Sequence[Sequence[int]], q: int) -> str:
    gap = "" if q <= 10 and rows and len(rows[0]) > 40 else " "
    return (
        "\n".join("  " + gap.join(f"{symbol:{len(str(q - 1))}}" for symbol in row) for row in rows)
        or "  (no rows)"
    )
