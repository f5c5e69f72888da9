"""Descriptors that are intact, and yet cannot be believed."""

import pytest

import hamstream
from tests.files.containers import with_header

# The offset of a field in the descriptor, and a value for it.
ABSURD_FIELDS = {
    "r": (15, b"\x28"),
    "sector": (16, b"\x3f"),
    "frames": (18, b"\xff" * 4),
    "length": (34, b"\xff" * 4),
    "size": (38, b"\xff" * 8),
}


@pytest.mark.parametrize(("offset", "value"), ABSURD_FIELDS.values(), ids=ABSURD_FIELDS)
def test_absurd_sizes_are_refused(offset, value):
    forged = with_header(hamstream.wrap(b"data", format=1), offset, value)
    with pytest.raises(hamstream.FormatError, match="sizes that no hamstream writes"):
        hamstream.unwrap(forged)
