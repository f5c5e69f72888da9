"""Each rule on what follows a wrapped file, on an input that it alone settles."""

import pytest

from hamstream.format import joins
from tests.files.trials import wrap_small_groups
from tests.format.outcomes import DESCRIPTOR_SIZE, HEAD_SIZE
from tests.format.rules import read, watch
from tests.support import noise_bytes, overwrite

DATA = noise_bytes(100_000)
FIRST = wrap_small_groups(DATA, chunks=100, file_id=7)
SECOND = wrap_small_groups(b"second", file_id=8)
HOLDING_SECOND = wrap_small_groups(SECOND + DATA, chunks=100, file_id=7)


def last_head(stored):
    last_descriptor = stored.rindex(stored[:14])
    return last_descriptor + DESCRIPTOR_SIZE - HEAD_SIZE


def without_last_head(stored):
    return overwrite(stored, last_head(stored), b"\xff" * HEAD_SIZE)


CASES = {
    "joined_after_a_cut": (FIRST[: last_head(FIRST)] + SECOND, "members: 2, whole"),
    "end_of_input": (FIRST, "members: 1, whole"),
    "no_readable_file": (FIRST + b"a note", "members: 1, whole"),
    "own_displaced_end": (without_last_head(FIRST) + FIRST[:HEAD_SIZE], "members: 1, whole"),
    "leftovers": (FIRST + wrap_small_groups(b"", sidecar=True, file_id=9), "members: 1, whole"),
    "late_after_a_damaged_end": (
        without_last_head(FIRST) + b"?" * 99 + SECOND,
        "after its damaged",
    ),
    "after_a_guessed_end": (
        overwrite(without_last_head(FIRST), 9000, bytes(50_000))
        + overwrite(SECOND, 0, b"?" * HEAD_SIZE),
        "members: 1, with a loss",
    ),
    "also_in_the_data": (without_last_head(HOLDING_SECOND) + SECOND, "within its damaged end"),
}


def test_every_rule_has_a_case():
    assert list(CASES) == [rule.__name__ for rule in joins.RULES]


@pytest.mark.parametrize("rule", CASES)
def test_the_rule_settles_its_case(rule, monkeypatch):
    stored, expected = CASES[rule]
    deciders = watch(joins, monkeypatch)
    assert expected in read(stored)
    assert deciders[0] == rule


def test_a_file_that_no_rule_speaks_against_is_joined():
    assert read(FIRST + bytes(999) + SECOND) == "file 7, members: 2, whole"
