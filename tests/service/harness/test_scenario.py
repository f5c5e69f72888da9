"""Mistakes in a file of scenarios, which are found before Docker is needed."""

import pytest

from tests.support import run


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        pytest.param('noize = ""', "did you mean 'noise'", id="unknown key"),
        pytest.param('workload = "udp"\nevent = "partition"', "tcp or own", id="event with udp"),
    ],
)
def test_a_bad_scenario_is_refused_with_the_reason(here, entries, message):
    (here / "s.toml").write_text(f'[[scenario]]\nname = "x"\n{entries}')
    assert message in run("harness", "--scenarios", "s.toml", code=2).said
