"""Seeded trials of the promise, on all three kinds of protection: the right bytes, or an error."""

import tempfile
from pathlib import Path

import pytest

from tests.files.set_trials import run_set_trial
from tests.files.trials import run_trial
from tests.support import IN_MEMORY


@pytest.fixture
def folder(monkeypatch):
    """The trials' files and records lie in memory, or flushing them would take most of the time."""
    with tempfile.TemporaryDirectory(dir=IN_MEMORY) as name:
        monkeypatch.setenv("XDG_STATE_HOME", str(Path(name, "state")))
        yield Path(name)


@pytest.mark.parametrize("version", [1, 2])
def test_a_damaged_file_is_right_or_refused(version, folder):
    outcomes = [run_trial(seed, folder, long_every=125, version=version) for seed in range(250)]
    assert 190 < outcomes.count("right") < 230
    assert set(outcomes) == {"right", "refused"}


def test_a_damaged_set_is_right_or_refused(folder):
    outcomes = [run_set_trial(seed, folder) for seed in range(60)]
    assert 40 < outcomes.count("right") < 58
