"""Inputs that hold parts of two wrapped files: a stranger's sectors, or a file in the data."""

import io
import re
from itertools import pairwise, product

import pytest

import hamstream
from hamstream.faults import Flips
from hamstream.files import decode
from hamstream.storage import Output
from tests.files.trials import with_gaps, wrap_small_groups, wrap_small_stripes
from tests.support import noise_bytes, overwrite

either_format = pytest.mark.parametrize("wrap", [wrap_small_stripes, wrap_small_groups])


def outcome(hurt, data):
    """Fails if anything but `data` is called right, or sound."""
    out = io.BytesIO()
    try:
        report = decode(io.BytesIO(hurt), Output(out), "", salvage=True)
    except hamstream.HamstreamError:
        return "refused"
    if report.status == "lost":
        assert out.getvalue() == with_gaps(data, len(out.getvalue()), report)
        return "salvaged"
    assert out.getvalue() == data
    return "right"


def heads(wrapped):
    return [match.start() for match in re.finditer(re.escape(wrapped[:10]), wrapped)][::5]


@either_format
@pytest.mark.parametrize("size", [1, 15, 300])
def test_a_small_file_with_more_of_a_stranger_in_it_than_of_itself(wrap, size):
    data = noise_bytes(size)
    own, stranger = wrap(data), wrap(noise_bytes(size, 1), file_id=8)
    parts = list(pairwise([*heads(own), len(own)]))
    for sources in product([own, stranger], repeat=len(parts)):
        mixed = b"".join(each[a:b] for each, (a, b) in zip(sources, parts, strict=True))
        if own in sources:
            assert outcome(mixed, data) in ("right", "refused")
    last = heads(own)[-1]
    assert outcome(stranger[: last - 400] + own[last:], data) == "refused"  # and that has slipped
    for at in heads(own):  # of itself, one descriptor in five is left
        assert outcome(overwrite(stranger, at + 168, own[at : at + 84]), data) == "refused"


@either_format
@pytest.mark.parametrize("size", [1, 58, 3000])
@pytest.mark.parametrize("slip", [-430, 475])
def test_a_small_file_of_which_only_a_header_that_has_slipped_is_left(wrap, size, slip):
    data = noise_bytes(size)
    own, stranger = wrap(data), wrap(noise_bytes(size, 1), file_id=8)
    for at in heads(own)[1:]:
        hurt = overwrite(overwrite(stranger, at, bytes(420)), at + slip, own[at : at + 420])
        assert outcome(hurt, data) == "refused"


@either_format
def test_a_small_file_whose_data_is_a_piece_of_a_longer_wrapped_one(wrap):
    longer = wrap(noise_bytes(60_000, 1), file_id=9)
    for at, sized in product(heads(longer), [True, False]):
        wrapped = wrap(data := longer[max(0, at - 100) :][:9000], sized=sized)
        assert outcome(wrapped, data) == "right"
        assert outcome(Flips(1e-4, seed=at)(wrapped), data) == "right"


def nested(wrap, copies=3, size=2500):
    inner = wrap(noise_bytes(size, 1), file_id=9)
    data = inner * copies + noise_bytes(500)
    outer = wrap(data)
    return data, outer, outer.index(inner[:420])


@either_format
@pytest.mark.parametrize("size", [40, 2500])
def test_an_inner_file_that_damage_has_copied_to_the_front(wrap, size):
    data, outer, start = nested(wrap, size=size)
    results = set()
    for skip, share in product([-500, -95, 0, 437, 1000], [0.1, 0.3, 0.6, 0.9]):
        piece = outer[max(1, start + skip) :][: int(share * (len(outer) - start - 1500))]
        results.add(outcome(overwrite(outer, 0, piece), data))
    assert results - {"right"}


@either_format
def test_an_inner_file_at_the_front_gives_way_to_the_longer_one_behind_it(wrap):
    inner = wrap(noise_bytes(40, 1), file_id=9)
    outer = hamstream.wrap(data := inner + noise_bytes(30_000))
    rest = outer[outer.index(inner) + 100 :]
    assert outcome(rest, data) == "right"
    assert outcome(overwrite(outer, 0, rest[: len(inner)]), data) in ("right", "refused")


@either_format
def test_an_inner_file_near_a_lost_end_is_not_salvaged_as_a_joined_one(wrap):
    inner = wrap_small_stripes(noise_bytes(200, 1), file_id=9)
    data = inner * 12
    for outer in (wrap(data), wrap(data, sized=False)):
        cuts = range(len(outer) // 3, len(outer), len(outer) // 23)
        results = [outcome(overwrite(outer, end - 3000, bytes(900))[:end], data) for end in cuts]
        results += [outcome(outer[:2000] + outer[end:], data) for end in cuts]
        assert results.count("salvaged") > 10


@either_format
def test_an_inner_file_that_a_slip_has_pushed_past_the_end_is_not_salvaged_as_joined(wrap):
    inner = wrap_small_stripes(noise_bytes(200, 1), file_id=9)
    outer = wrap(data := noise_bytes(3000) + inner)
    kept = outer[:1500].ljust(len(outer) - len(inner) // 2, b"\xff")
    assert outcome(kept + inner + noise_bytes(700), data) != "right"


def test_a_last_index_that_was_copied_forwards_does_not_make_an_inner_file_a_joined_one():
    inner = wrap_small_stripes(noise_bytes(900, 1), file_id=9)
    outer = wrap_small_stripes(data := noise_bytes(5000) + inner)
    index, start = outer[heads(outer)[-1] :], outer.index(inner[:420])
    hurt = outer[:1500].ljust(start - len(index), b"\xff") + index + bytes(9) + inner[9:]
    assert outcome(overwrite(hurt, start, b"\xff" * 420), data) == "salvaged"


@either_format
def test_an_inner_file_that_damage_has_copied_over_the_end(wrap):
    inner = wrap_small_stripes(noise_bytes(200, 1), file_id=9)
    outer = wrap(data := inner + noise_bytes(30_000))
    assert outcome(outer[: heads(outer)[-1] - 50] + inner, data) == "refused"


def test_a_cut_file_of_many_like_wrapped_files_gains_none_of_them():
    """Its rows fit at several places, so where it ends is a guess."""
    inner = wrap_small_stripes(noise_bytes(2164, 1), file_id=9)
    outer = wrap_small_stripes(data := (inner * 4)[:19_479], r=7, frames=3)
    hurt = overwrite(outer, 11_814, noise_bytes(578, 2))
    assert {outcome(hurt[:end], data) for end in range(21_000, 23_000, 108)} <= {"right", "refused"}


def headless(wrap):
    """An inner file that lies in one piece, in an outer one without its first header."""
    inner = wrap(noise_bytes(40, 1), file_id=9)
    data = inner * 2 + noise_bytes(200_000)
    outer = hamstream.wrap(data)
    return inner, data, overwrite(outer, 0, bytes(420)), outer.index(inner)


@either_format
def test_a_file_that_has_lost_every_header_is_not_taken_for_one_inside_it(wrap):
    inner, data, outer, start = headless(wrap)
    for end in (len(inner) - 30, len(inner) + 200, 2 * len(inner) - 30, 2 * len(inner)):
        assert outcome(outer[: start + end], data) == "refused"


@either_format
def test_damage_can_leave_nothing_but_the_inner_file(wrap):
    """So no reader can always tell: this damaged file is, byte for byte, another sound one."""
    inner, _, outer, start = headless(wrap)
    assert outer[start : start + len(inner)] == inner
    assert hamstream.unwrap(inner) == hamstream.unwrap(bytes(start) + inner) == noise_bytes(40, 1)


def test_rows_that_have_swapped_along_with_their_checks_are_not_called_sound():
    data = noise_bytes(22 * 512)
    wrapped = bytearray(wrap_small_stripes(data))  # one stripe: 22 rows of data, and 10 of parity

    def swap(at, size):
        a, b = slice(at, at + size), slice(at + size, at + 2 * size)
        wrapped[a], wrapped[b] = wrapped[b], wrapped[a]

    for index in heads(bytes(wrapped)):
        swap(index + 420, 4)
        swap(index + 420 + 4 * 32, 4)
    first = wrapped.index(data[:512])
    swap(first, 512)
    assert outcome(overwrite(wrapped, first + 2 * 512, bytes(12 * 512)), data) == "salvaged"
