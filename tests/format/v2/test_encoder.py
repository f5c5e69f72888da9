"""Writing data whose size is not known."""

import os

import pytest

import hamstream
from hamstream.files import encode
from hamstream.format import v2
from hamstream.storage import create
from tests.files import spec_reader_2
from tests.files.trials import wrap_small_groups
from tests.format.v2.samples import assert_same, large_noise, zeroed
from tests.support import MIB, Pipe, noise_bytes, rot, run

CHUNK = 4096


# A full group has four chunks here, and another begins once two more have followed it.
@pytest.mark.parametrize(
    "size", [0, CHUNK, 5 * CHUNK, 6 * CHUNK - 1, 6 * CHUNK, 10 * CHUNK, 50_001]
)
def test_a_stream_gives_the_same_groups_in_a_file_as_in_a_pipe(size, here, monkeypatch):
    # The file id that `wrap_small_groups` uses.
    monkeypatch.setattr(os, "urandom", lambda count: (7).to_bytes(count))
    data = noise_bytes(size)
    with create("a.ham", replace=False) as output:
        encode(Pipe(data), output, v2.V2Settings(chunk=CHUNK, chunks=4))
    stored = (here / "a.ham").read_bytes()
    assert stored == wrap_small_groups(data, chunks=4, sized=False)
    assert spec_reader_2.read(stored) == data
    assert hamstream.unwrap(stored) == data


def test_a_stream_into_a_file_gets_one_large_group(in_memory):
    """Into a pipe, the first 64 MiB would be a group, with less parity than this hole takes."""
    data = large_noise(100 * MIB)
    run("wrap", "-o", "a.ham", stdin=data)
    rot(in_memory / "a.ham", lambda stored: zeroed(stored, 9 * MIB, 5 * MIB))
    assert_same(run("unwrap", "a.ham", "-o", "-").stdout, data)
