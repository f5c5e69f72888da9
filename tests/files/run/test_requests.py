"""Flags that do not go together are refused."""

import pytest

from tests.support import run


@pytest.mark.parametrize(
    "words", ["repair --undo --force", "repair --undo --no-undo", "protect --force"]
)
def test_flags_that_do_not_go_together_are_a_usage_error(photo, words):
    assert "goes with" in run(*words.split(), photo, code=2).said
