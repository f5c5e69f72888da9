"""Heads that are intact, but say what cannot be."""

import pytest

import hamstream
from tests.files.containers import with_header


@pytest.mark.parametrize(
    ("offset", "patch"),
    [
        pytest.param(15, b"\xff\xff", id="too much redundancy"),
        pytest.param(15, b"\1\0", id="too little redundancy"),
        pytest.param(17, b"\x3f", id="huge chunks"),
        pytest.param(18, b"\xff\xff", id="too many chunks in a group"),
        pytest.param(20, b"\7", id="a chunk that the group does not have"),
        pytest.param(34, b"\xff" * 4, id="a group longer than the data"),
        pytest.param(38, b"\xff" * 8, id="too much data"),
    ],
)
def test_absurd_sizes_are_refused(offset, patch):
    forged = with_header(hamstream.wrap(b"data"), offset, patch)
    with pytest.raises(hamstream.FormatError, match="sizes that no hamstream writes"):
        hamstream.unwrap(forged)
