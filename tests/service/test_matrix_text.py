"""Sizes, configurations and matrices as people write them; `code` and `plan`."""

from pathlib import Path

import pytest

from hamstream import UsageError
from hamstream_service import units
from hamstream_service.daemon.settings import proxy_settings
from hamstream_service.matrix_text import parse_matrix
from tests.support import run, run_json


def test_quantities():
    assert [units.parse_size(text) for text in ("4096", "64K", "64k", "1MiB", "1.5 GB", "1e3")] == [
        4096,
        65536,
        65536,
        2**20,
        1_500_000_000,
        1000,
    ]
    assert [units.parse_rate(text) for text in ("1e-4", "0.0001", "0.01%", " 0.01 % ")] == [
        1e-4
    ] * 4
    assert [
        units.parse_speed(text) for text in ("9600", "1Mbit", "1 Mbps", "125kB/s", "57.6k")
    ] == [9600, 1e6, 1e6, 1e6, 57600]
    assert [units.parse_speed(text) for text in ("1Mb/s", "1MiB/s")] == [1e6, 8 * 2**20]
    for text in ("", "-1", "1,5M", "nan", "inf", "1e999", "1 parsec"):
        with pytest.raises(UsageError):
            units.parse_size(text)


CONFIG = (
    '# café\r\nlink = 7000\r\ntarget = "h:22"\r\nr = 5\r\n'
    'allow = ["10.0.0.0/8"]\r\nresume-timeout = "5min"\r\n'
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_configuration_as_windows_saves_it(here, encoding):
    Path("c.toml").write_bytes(CONFIG.encode(encoding))
    settings = proxy_settings(True, {"r": "auto"}, "c.toml")
    assert (str(settings.link), str(settings.targets[0]), str(settings.allow[0])) == (
        "127.0.0.1:7000",
        "h:22",
        "10.0.0.0/8",
    )
    assert (settings.options.r, settings.options.resume_timeout) == (None, 300)


@pytest.mark.parametrize(
    ("text", "says"),
    [
        (b"targt = 1", "c.toml: unknown key 'targt': did you mean 'target'"),
        (b"link = 1", "--target ADDR is needed"),
        (b"\nlink = here", "line 2"),
        (b'key-file = "C:\\Users\\k.pem"', "single quotes"),
        (b"# caf\xe9", "line 1 is neither UTF-8"),
        (b"[server]\nlink = 1", "top of the file"),
        (b"r = 1.5", "r: '1.5' is not a whole number"),
        (b'link = 1\ntarget = 2\nudp = true\nkey-file = "k"', "neither encrypts nor authenticates"),
        (b'link = 1\ntarget = 2\nkey-file = "c.toml"', "not a key file"),
        (b'link = 1\ntarget = 2\nredundancy = "9%"', "add --udp"),
    ],
)
def test_bad_configuration(here, text, says):
    Path("c.toml").write_bytes(text)
    assert says in run("proxy", "server", "--config", "c.toml", code=2).said


@pytest.mark.parametrize(
    "text",
    [
        "1 0 1\n0 1 1",
        "\n1,0,1\n\n0,1,1,\n,,\n",
        "1;0;1\n0;1;1",
        "1\t0\t1\n0\t1\t1",
        "101\n011",
        "101; 011",
        "101, 011",
        "101 011",
        "101,\n011,",
        "\t1 0 1\n\t0 1 1",
        "G = [1 0 1; 0 1 1];",
        "[[1, 0, 1], [0, 1, 1]]",
        "[[1. 0.\n  1.]\n [0. 1. 1.]]",
        "{{1,0,1},{0,1,1}}",
        "[1 0|1]\n[0 1|1]",
        "np.array([[1, 0, 1],\n[0, 1, 1]])",
        '"1","0","1"\n"0","1","1"',
        "1.0e+00 0.0e+00 1.0e+00\n0 1 1 # second",
        "sep=;\n1,0;0,0;1,0\n0,0;1,0;1,0",
        r"\begin{pmatrix}1 & 0 & 1 \\ 0 & 1 & 1\end{pmatrix}",
        "10 1\n01 1",
        "1,0,1;0,1,1",
    ],
)
def test_matrices(text):
    assert parse_matrix(text, 2) == [[1, 0, 1], [0, 1, 1]]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_analyze(encoding):
    [facts] = run_json(
        "code", "analyze", stdin="1000110\r\n0100011\r\n0010101\r\n0001111\r\n".encode(encoding)
    )
    assert (facts["minimum_distance"], facts["perfect"], facts["weight_distribution"]) == (
        3,
        True,
        [1, 0, 0, 7, 7, 0, 0, 1],
    )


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
def test_code_names_the_cause(words, stdin, says):
    assert says in run("code", *words.split(), stdin=stdin, code=2).said


def test_encode_decode_explain_show():
    assert run("code", "encode", "0001").stdout == b"1101001\n"
    assert (
        "column 3 of H (11), so flip the bit at position 3"
        in run("code", "decode", "-r", "2", "110", "--explain").stdout.decode()
    )
    assert (
        "7 times column 5"
        in run(
            "code", "decode", "-r", "2", "-q", "11", "--explain", "0 0 0 0 7 0 0 0 0 0 0 0"
        ).stdout.decode()
    )
    assert (
        "two errors"
        in run(
            "code", "decode", "--code", "extended", "--explain", "1100", "0000", code=3
        ).stdout.decode()
    )
    assert (
        "equally near"
        in run(
            "code", "decode", "--code", "hadamard", "--explain", "01100000", code=3
        ).stdout.decode()
    )
    assert (
        run_json("code", "show", "-r", "7", "--code", "extended", "--length", "72")[0]["dimension"]
        == 64
    )
    assert "too wide" in run("code", "show", "-r", "12").stdout.decode()


def test_the_plans_flags_can_be_pasted_and_hold(here):
    Path("a").write_bytes(bytes(range(256)) * 4096)
    [plan] = run_json("plan", "--ber", "1e-3", "--size", "1MiB")
    assert [each["r"] for each in plan["plans"]] == list(range(2, 13))
    run("wrap", "a", *plan["flags"].split())
    run("damage", "a.ham", "-o", "b.ham", "--ber", "1e-3")
    assert run("unwrap", "b.ham", "-o", "-").stdout == Path("a").read_bytes()
    assert run_json("plan", "--ber", "0", "--size", "1T")[0]["flags"] == "--redundancy 7%"
    assert run_json("plan", "--ber", "0.5", "--size", "1G")[0]["flags"] is None
    assert "settles on product" in run("plan", "--ber", "1%", "--rate", "1Mbit").stdout.decode()
    assert "too noisy" in run("plan", "--ber", "0.5", "--rate", "9600").stdout.decode()
    run("plan", "--ber", "1e-3", code=2)
