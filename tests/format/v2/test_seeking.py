"""How much of a large group a seek reads."""

import pytest

import hamstream
from tests.files.containers import Counting
from tests.format.v2.samples import spliced, wrapped_sample
from tests.support import MIB

TARGET = 100 * MIB


@pytest.fixture(scope="module")
def many_slices():
    """A group with slices enough for one to be worth reading by itself."""
    return wrapped_sample(140 * MIB)


def intact(wrapped, place):
    return wrapped


def one_flip(wrapped, place):
    return spliced(wrapped, place, removed=1, inserted=bytes([wrapped[place] ^ 1]))


def one_bad_sector(wrapped, place):
    return spliced(wrapped, place, removed=3, inserted=b"rot")


def an_earlier_slip(wrapped, place):
    return spliced(wrapped, 9 * MIB, removed=77)


@pytest.mark.parametrize(
    ("damage", "most_mib"),
    [(intact, 3), (one_flip, 6), (one_bad_sector, 30), (an_earlier_slip, 80)],
)
def test_a_seek_reads_little_unless_the_damage_is_wide(many_slices, damage, most_mib):
    data, wrapped = many_slices
    wanted = data[TARGET : TARGET + 1000]
    source = Counting(damage(wrapped, place=wrapped.index(wanted, TARGET)))
    with hamstream.open(source) as file:
        file.seek(TARGET)
        assert file.read(len(wanted)) == wanted
    assert source.taken < most_mib * MIB
