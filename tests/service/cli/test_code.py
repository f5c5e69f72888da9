"""The `code` commands."""

import pytest

from tests.support import run, run_json


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_analyze_knows_the_hamming_code_by_its_matrix(encoding):
    matrix = "1000110\r\n0100011\r\n0010101\r\n0001111\r\n"
    [facts] = run_json("code", "analyze", stdin=matrix.encode(encoding))
    assert facts["minimum_distance"] == 3
    assert facts["perfect"] is True
    assert facts["weight_distribution"] == [1, 0, 0, 7, 7, 0, 0, 1]


@pytest.mark.parametrize(
    ("words", "stdin", "says"),
    [
        ("analyze -q 6", b"1 0", "prime power"),
        ("analyze", b"1 0 1\n0 1", "ragged"),
        ("analyze", b"110\n011\n101", "rank-deficient"),
        ("analyze", b"1 0 2", "outside GF(2)"),
        ("analyze", b"1 0 10 1", "outside GF(2)"),
        ("analyze", b"1,,1\n0,1,1", "line 1 has an empty cell, in column 2"),
        ("analyze", b"1\t0\t1\n0\t\t1", "line 2 has an empty cell, in column 2"),
        ("analyze", b"1\t\t0\t1\n0\t\t1\t1", "line 1 has an empty cell, in column 2"),
        ("analyze", b"1;1;\r\n;1;1\r\n", "line 1 has an empty cell, in column 3"),
        ("analyze", b"1,0,\n0,1,\n", "line 1 has an empty cell, in column 3"),
        ("analyze", b"Title,,\n1,0,1", "line 1: 'Title'"),
        ("analyze", b"a b\n1 0", "line 1: 'a'"),
        ("analyze", b"#DIV/0!,0,1\n0,1,1", "line 1: '#DIV/0!'"),
        ("analyze", b"", "empty"),
        ("decode 110", b"", "length 7, not 3"),
        ("show --code hadamard -q 3", b"", "for Hamming codes"),
    ],
)
def test_bad_input_is_refused_with_the_cause(words, stdin, says):
    assert says in run("code", *words.split(), stdin=stdin, code=2).said


def test_encode_prints_the_codeword():
    assert run("code", "encode", "0001").stdout == b"1101001\n"


@pytest.mark.parametrize(
    ("flags", "word", "code", "says"),
    [
        ("-r 2", ["110"], 0, "column 3 of H (11), so flip the bit at position 3"),
        ("-r 2 -q 11", ["0 0 0 0 7 0 0 0 0 0 0 0"], 0, "7 times column 5"),
        ("--code extended", ["1100", "0000"], 3, "two errors"),
        ("--code hadamard", ["01100000"], 3, "equally near"),
    ],
)
def test_explain_shows_the_working(flags, word, code, says):
    result = run("code", "decode", "--explain", *flags.split(), *word, code=code)
    assert says in result.stdout.decode()


def test_show_shortens_a_code_to_that_of_ecc_memory():
    [facts] = run_json("code", "show", "-r", "7", "--code", "extended", "--length", "72")
    assert facts["dimension"] == 64


def test_show_leaves_out_matrices_that_are_too_wide():
    assert "too wide" in run("code", "show", "-r", "12").stdout.decode()
