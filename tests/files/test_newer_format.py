"""A file of a later format is refused as that, even if it is damaged too."""

import io
import zlib

import pytest

import hamstream
from tests.files.trees import has_content
from tests.support import MIB, noise_bytes, overwrite, rot, run, sidecar

# A header begins with a mark of 8 bytes, a version of 2, and a CRC of those.
MARK_SIZE = 8
PRELUDE_SIZE = 14
LATER_VERSION = b"\x63\0"

either_first_sector = pytest.mark.parametrize(
    "first_sector", [bytes(4096), noise_bytes(4096, seed=1)], ids=["zeros", "garbage"]
)


def from_the_future(stored, first_sector):
    """Begin every header as a later version would, and then spoil the first."""
    mark_and_version = stored[:MARK_SIZE] + LATER_VERSION
    prelude = mark_and_version + zlib.crc32(mark_and_version).to_bytes(4)
    newer = stored.replace(stored[:PRELUDE_SIZE], prelude)
    return overwrite(newer, 0, first_sector)


@either_first_sector
def test_a_newer_wrapped_file_is_newer_even_without_its_first_sector(first_sector):
    newer = from_the_future(hamstream.wrap(noise_bytes(MIB)), first_sector)
    with pytest.raises(hamstream.NewerFormatError):
        hamstream.open(io.BytesIO(newer))
    assert "newer" in run("unwrap", stdin=newer, code=4).said


@either_first_sector
@pytest.mark.parametrize("words", ["verify", "repair", "protect --update --force"])
def test_a_newer_sidecar_is_kept_even_without_its_first_sector(photo, first_sector, words):
    rot(sidecar(photo), lambda stored: from_the_future(stored, first_sector))
    parity = sidecar(photo).read_bytes()
    said = run(*words.split(), photo, code=4).said
    assert "upgrade" in said
    assert "afresh" not in said
    assert has_content(sidecar(photo), parity)
