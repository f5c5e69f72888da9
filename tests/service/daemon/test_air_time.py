"""What a proxy with a duty cycle tells of its air time."""

from types import SimpleNamespace

import pytest

from hamstream.errors import UsageError
from hamstream_service.daemon.settings import proxy_settings
from tests.aio.rigs import scrape, shared_processes
from tests.support import exchange, free_port, serving

FLAGS = ["--line-rate", "80000", "--duty-cycle", "1%"]
SENT_BYTES = 1000
SENT_SECONDS = 0.1
FIRST_BUDGET_SECONDS = 27


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """What a client shows once it has sent a little."""
    metrics_port = free_port()
    with shared_processes(tmp_path_factory) as processes, serving() as port:
        server = processes.server(port)
        client = processes.client(server.address, *FLAGS, "--metrics", metrics_port)
        exchange(client.port, bytes(SENT_BYTES))
        return SimpleNamespace(
            stats=client.stats(), links=client.links(), page=scrape(metrics_port), log=client.log()
        )


def test_stats_count_the_air_time_used(client):
    assert client.stats["air_milliseconds"] > 1000 * SENT_SECONDS


def test_a_link_shows_the_air_time_left(client):
    [link] = client.links
    assert 0 < link["air_left_seconds"] < FIRST_BUDGET_SECONDS - SENT_SECONDS / 2


def test_the_metrics_have_both(client):
    assert "hamstream_air_milliseconds_total{" in client.page
    assert "hamstream_air_left_seconds{" in client.page


def test_the_log_puts_the_duty_cycle_into_figures(client):
    assert "1% is 36 s of air in an hour, or 360,000 bytes" in client.log


def test_a_duty_cycle_of_1_is_not_taken_for_no_limit():
    flags = {"link": 0, "target": 22, "line_rate": 2400, "duty_cycle": "1"}
    with pytest.raises(UsageError, match="like 1%"):
        proxy_settings(is_server=True, flags=flags)


def test_a_duty_cycle_that_may_lack_its_percent_sign_is_questioned():
    flags = {"link": 0, "target": 22, "line_rate": 2400, "duty_cycle": "0.1"}
    settings = proxy_settings(is_server=True, flags=flags)
    assert settings.warnings == ("duty-cycle 0.1 means 10%: was 0.1% meant?",)
