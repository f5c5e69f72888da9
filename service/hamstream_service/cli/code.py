"""The `code` commands, which work a word at a time: for choosing a code, or checking homework."""

import sys
from typing import Annotated, Literal

import typer

from hamstream.codes import Hadamard, Hamming, LinearCode, Simplex, field_of
from hamstream.errors import UsageError
from hamstream_service import exits
from hamstream_service.cli.common import Json, example, group, option
from hamstream_service.code_text import BINARY, print_code, print_decoding
from hamstream_service.matrix_text import MAX_ONE_DIGIT_FIELD, MAX_TEXT, parse_matrix
from hamstream_service.text import concerning, print_json, read_text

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


def _build(family: str, *, r: int, q: int, systematic: bool, length: int | None) -> LinearCode:
    if family in ("hamming", "extended"):
        form: Literal["systematic", "positional"] = "systematic" if systematic else "positional"
        return Hamming(r, q, extended=family == "extended", form=form, length=length)
    if q != BINARY or systematic or length is not None:
        raise UsageError("-q, --systematic and --length are for Hamming codes")
    if family == "simplex":
        return Simplex(r)
    return Hadamard(r, augmented=family == "augmented")


def _join_word(arguments: list[str], q: int) -> str:
    """Groups of digits such as 1011 0100 are one word, where every symbol is one digit."""
    text = " ".join(arguments)
    if q <= MAX_ONE_DIGIT_FIELD and "," not in text:
        return "".join(text.split())
    return text


@app.command(
    epilog=example(
        "hamstream code show -r 3", "hamstream code show -r 7 --code extended --length 72"
    )
)
def show(
    *,
    r: R = 3,
    q: Q = 2,
    family: Family = "hamming",
    systematic: Systematic = False,
    length: Length = None,
    as_json: Json = False,
) -> None:
    """Show a code's parameters and matrices."""
    code = _build(family, r=r, q=q, systematic=systematic, length=length)
    print_code(code, as_json=as_json)


@app.command(epilog=example("hamstream code encode -r 3 1011"))
def encode(
    message: Symbols,
    *,
    r: R = 3,
    q: Q = 2,
    family: Family = "hamming",
    systematic: Systematic = False,
    length: Length = None,
) -> None:
    """Print the codeword for a message."""
    code = _build(family, r=r, q=q, systematic=systematic, length=length)
    print(code.encode(_join_word(message, q)))


@app.command(epilog=example("hamstream code decode -r 3 --explain 1101101"))
def decode(
    word: Symbols,
    *,
    r: R = 3,
    q: Q = 2,
    family: Family = "hamming",
    systematic: Systematic = False,
    length: Length = None,
    explain: Annotated[bool, typer.Option("--explain", help="Show the working.")] = False,
    as_json: Json = False,
) -> None:
    """Correct a word and print its message. Exits 3 if it cannot be corrected."""
    code = _build(family, r=r, q=q, systematic=systematic, length=length)
    received = _join_word(word, q)
    result = code.decode(received)
    if as_json:
        print_json(result._asdict() | {"syndrome": code.syndrome(received)})
    else:
        print_decoding(code, received, result, explain=explain)
    raise typer.Exit(exits.LOST if result.status == "uncorrectable" else exits.OK)


@app.command(epilog=example("echo '1000110; 0100011; 0010101; 0001111' | hamstream code analyze"))
def analyze(
    file: Annotated[
        str,
        typer.Argument(metavar="FILE|-", help="Standard input if left out.", show_default=False),
    ] = "-",
    *,
    q: Q = 2,
    parity_check: Annotated[
        bool, typer.Option("--parity-check", help="The matrix is H, not G.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Work out everything about the code with this generator matrix."""
    field_of(q)  # Refuse a bad size of field before waiting for input.
    is_standard_input = file == "-"
    with (
        concerning("the input" if is_standard_input else file),
        open(sys.stdin.fileno() if is_standard_input else file, "rb") as source,
    ):
        rows = parse_matrix(read_text(source, MAX_TEXT), q)
        code = LinearCode(parity_check=rows, q=q) if parity_check else LinearCode(rows, q=q)
    print_code(code, as_json=as_json)
