"""The prelude tells a newer file from a damaged one."""

import pytest

import hamstream
from hamstream.format.heads import MAGIC, REPEATS
from tests.files.containers import with_header


@pytest.mark.parametrize("offset", [8, 9], ids=["version", "flags"])
def test_an_unknown_prelude_whose_seal_holds_is_newer(offset):
    newer = with_header(hamstream.wrap(b"data"), offset, b"\3")
    with pytest.raises(hamstream.NewerFormatError, match="upgrade"):
        hamstream.unwrap(newer)


def test_an_unknown_version_whose_seal_fails_is_damage():
    damaged = hamstream.wrap(b"data").replace(MAGIC + b"\2", MAGIC + b"\3", REPEATS)
    assert hamstream.unwrap(damaged) == b"data"
