"""Matrices as people type, paste and export them."""

import pytest

from hamstream_service.matrix_text import parse_matrix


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
def test_every_notation_gives_the_same_matrix(text):
    assert parse_matrix(text, 2) == [[1, 0, 1], [0, 1, 1]]
