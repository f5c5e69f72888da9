"""Inputs that hold parts of two wrapped files: foreign sectors, or a file in the data."""

from itertools import pairwise, product
from typing import NamedTuple

import pytest

import hamstream
from hamstream.faults import Flips
from tests.files.trials import wrap_small_groups, wrap_small_stripes
from tests.format.large_files import assert_unwraps_to
from tests.format.outcomes import DESCRIPTOR_SIZE, HEAD_SIZE, head_positions, outcome
from tests.support import MIB, noise_bytes, overwrite

either_format = pytest.mark.parametrize(
    "wrap", [wrap_small_stripes, wrap_small_groups], ids=["format 1", "format 2"]
)
tiny_sizes = pytest.mark.parametrize("size", [1, 15, 300])


def foreign_file(wrap, size):
    """Another file, with the same layout as one of this size."""
    return wrap(noise_bytes(size, seed=1), file_id=8)


def inner_file(wrap, size):
    """A wrapped file to put in another's data."""
    return wrap(noise_bytes(size, seed=1), file_id=9)


@either_format
@tiny_sizes
def test_a_small_file_mixed_in_any_way_with_a_foreign_one_is_right_or_refused(wrap, size):
    data = noise_bytes(size)
    own = wrap(data)
    foreign = foreign_file(wrap, size)
    parts = [slice(start, end) for start, end in pairwise([*head_positions(own), len(own)])]
    for sources in product([own, foreign], repeat=len(parts)):
        mixed = b"".join(source[part] for source, part in zip(sources, parts, strict=True))
        if own in sources:
            assert outcome(mixed, data) in ("right", "refused")


@either_format
@tiny_sizes
def test_a_foreign_file_followed_too_soon_by_our_last_index_is_refused(wrap, size):
    data = noise_bytes(size)
    own = wrap(data)
    last = head_positions(own)[-1]
    assert outcome(foreign_file(wrap, size)[: last - 400] + own[last:], data) == "refused"


@either_format
@tiny_sizes
def test_a_small_file_of_which_only_one_descriptor_is_left_is_refused(wrap, size):
    data = noise_bytes(size)
    own = wrap(data)
    foreign = foreign_file(wrap, size)
    for head in head_positions(own):
        descriptor = own[head : head + DESCRIPTOR_SIZE]
        damaged = overwrite(foreign, head + 2 * DESCRIPTOR_SIZE, descriptor)
        assert outcome(damaged, data) == "refused"


@either_format
@pytest.mark.parametrize("size", [1, 58, 3000])
@pytest.mark.parametrize("slip", [-430, 475])
def test_a_small_file_of_which_only_a_head_that_has_slipped_is_left_is_refused(wrap, size, slip):
    data = noise_bytes(size)
    own = wrap(data)
    foreign = foreign_file(wrap, size)
    for head in head_positions(own)[1:]:
        without_that_head = overwrite(foreign, head, bytes(HEAD_SIZE))
        damaged = overwrite(without_that_head, head + slip, own[head : head + HEAD_SIZE])
        assert outcome(damaged, data) == "refused"


def test_a_small_file_over_the_start_of_a_large_one_is_ambiguous():
    both = overwrite(hamstream.wrap(noise_bytes(MIB)), 0, hamstream.wrap(b"small"))
    with pytest.raises(hamstream.DamageError, match="two wrapped files"):
        hamstream.unwrap(both)


@pytest.mark.parametrize(("inner_size", "zeros"), [(2000, MIB), (MIB, 0)], ids=["small", "large"])
def test_a_file_that_has_lost_its_start_is_not_taken_for_the_one_in_its_data(inner_size, zeros):
    data = hamstream.wrap(noise_bytes(inner_size)) + bytes(zeros)
    outer = hamstream.wrap(data)
    lead = outer.index(data[:HEAD_SIZE])
    for damaged in (overwrite(outer, 0, bytes(lead)), outer[lead:], outer[lead - 1 :]):
        assert_unwraps_to(damaged, data)


@either_format
def test_a_small_file_whose_data_is_a_piece_of_a_longer_wrapped_one_comes_back(wrap):
    longer = inner_file(wrap, 60_000)
    for head, sized in product(head_positions(longer), [True, False]):
        start = max(0, head - 100)
        data = longer[start : start + 9000]
        wrapped = wrap(data, sized=sized)
        assert outcome(wrapped, data) == "right"
        assert outcome(Flips(1e-4, seed=head)(wrapped), data) == "right"


@either_format
@pytest.mark.parametrize("size", [40, 2500])
def test_an_inner_file_that_damage_has_copied_to_the_front_is_not_taken_for_the_data(wrap, size):
    inner = inner_file(wrap, size)
    data = inner * 3 + noise_bytes(500)
    outer = wrap(data)
    inner_start = outer.index(inner[:HEAD_SIZE])
    results = set()
    for skip, share in product([-500, -95, 0, 437, 1000], [0.1, 0.3, 0.6, 0.9]):
        start = max(1, inner_start + skip)
        length = int(share * (len(outer) - inner_start - 1500))
        copied = outer[start:][:length]
        results.add(outcome(overwrite(outer, 0, copied), data))
    assert results - {"right"}


@either_format
def test_an_inner_file_at_the_front_gives_way_to_the_longer_one_behind_it(wrap):
    inner = inner_file(wrap, 40)
    data = inner + noise_bytes(30_000)
    outer = hamstream.wrap(data)
    rest = outer[outer.index(inner) + 100 :]
    assert outcome(rest, data) == "right"
    assert outcome(overwrite(outer, 0, rest[: len(inner)]), data) in ("right", "refused")


@either_format
@pytest.mark.parametrize("sized", [True, False], ids=["sized", "from a pipe"])
def test_an_inner_file_near_a_lost_end_is_not_salvaged_as_a_joined_one(wrap, sized):
    data = inner_file(wrap_small_stripes, 200) * 12
    outer = wrap(data, sized=sized)
    results = []
    for cut in range(len(outer) // 3, len(outer), len(outer) // 23):
        without_its_end = overwrite(outer, cut - 3000, bytes(900))[:cut]
        without_its_middle = outer[:2000] + outer[cut:]
        results += [outcome(without_its_end, data), outcome(without_its_middle, data)]
    assert results.count("salvaged") > 10


@either_format
def test_an_inner_file_that_a_slip_has_pushed_past_the_end_is_not_salvaged_as_joined(wrap):
    inner = inner_file(wrap_small_stripes, 200)
    data = noise_bytes(3000) + inner
    outer = wrap(data)
    kept = outer[:1500].ljust(len(outer) - len(inner) // 2, b"\xff")
    assert outcome(kept + inner + noise_bytes(700), data) != "right"


def test_a_last_index_that_was_copied_forwards_does_not_make_an_inner_file_a_joined_one():
    inner = inner_file(wrap_small_stripes, 900)
    data = noise_bytes(5000) + inner
    outer = wrap_small_stripes(data)
    last_index = outer[head_positions(outer)[-1] :]
    inner_start = outer.index(inner[:HEAD_SIZE])
    kept = outer[:1500].ljust(inner_start - len(last_index), b"\xff")
    damaged = kept + last_index + overwrite(inner, 0, b"\xff" * HEAD_SIZE)
    assert outcome(damaged, data) == "salvaged"


@either_format
def test_an_inner_file_that_damage_has_copied_over_the_end_is_refused(wrap):
    inner = inner_file(wrap_small_stripes, 200)
    data = inner + noise_bytes(30_000)
    outer = wrap(data)
    last_head = head_positions(outer)[-1]
    assert outcome(outer[: last_head - 50] + inner, data) == "refused"


def test_a_cut_file_of_many_like_wrapped_files_gains_none_of_them():
    """Its rows fit at several places, so where it ends is a guess."""
    inner = inner_file(wrap_small_stripes, 2164)
    data = (inner * 4)[:19_479]
    outer = wrap_small_stripes(data, r=7, frames=3)
    damaged = overwrite(outer, 11_814, noise_bytes(578, seed=2))
    results = {outcome(damaged[:end], data) for end in range(21_000, 23_000, 108)}
    assert results <= {"right", "refused"}


class Headless(NamedTuple):
    """An outer file without its first head, in which an inner file lies in one piece."""

    outer: bytes
    data: bytes
    inner: bytes
    inner_start: int


@pytest.fixture
def headless(wrap):
    inner = inner_file(wrap, 40)
    data = inner * 2 + noise_bytes(200_000)
    outer = hamstream.wrap(data)
    return Headless(overwrite(outer, 0, bytes(HEAD_SIZE)), data, inner, outer.index(inner))


@either_format
def test_a_file_that_has_lost_every_head_is_not_taken_for_one_inside_it(headless):
    size = len(headless.inner)
    for kept in (size - 30, size + 200, 2 * size - 30, 2 * size):
        damaged = headless.outer[: headless.inner_start + kept]
        assert outcome(damaged, headless.data) == "refused"


@either_format
def test_damage_can_leave_nothing_but_the_inner_file(headless):
    """So no reader can always tell: this damaged file is, byte for byte, another intact one."""
    outer, _, inner, start = headless
    assert outer[start : start + len(inner)] == inner
    assert hamstream.unwrap(inner) == noise_bytes(40, seed=1)
    assert hamstream.unwrap(bytes(start) + inner) == noise_bytes(40, seed=1)
