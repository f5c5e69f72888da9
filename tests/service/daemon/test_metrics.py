"""The Prometheus metrics of a stream proxy."""

from types import SimpleNamespace

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.aio.rigs import scrape, shared_processes, start_pair
from tests.support import MIB, exchange, free_port, noise_bytes, run_json, serving


@pytest.fixture(scope="module")
def after_a_reset(tmp_path_factory):
    """A client that has sent a MiB for the service "ssh", and then had its counters reset."""
    metrics_port = free_port()
    with shared_processes(tmp_path_factory) as processes, serving() as port:
        client, _ = start_pair(
            processes,
            server_flags=[f"--target=ssh={port}"],
            client_flags=["--listen=ssh=0", "--metrics", metrics_port],
        )
        exchange(client.port, noise_bytes(MIB))
        (reply,) = run_json("admin", "reset", "--admin", client.admin)
        return SimpleNamespace(reply=reply, page=scrape(metrics_port))


def sample_values(page):
    families = text_string_to_metric_families(page)
    return {sample.name: sample.value for family in families for sample in family.samples}


def test_a_counter_goes_on_after_a_reset(after_a_reset):
    assert sample_values(after_a_reset.page)["hamstream_sent_bytes_total"] == MIB


def test_a_gauge_shows_the_links_that_are_up(after_a_reset):
    assert sample_values(after_a_reset.page)["hamstream_links_up"] == 1


def test_a_services_counters_carry_its_name(after_a_reset):
    line = 'hamstream_service_sent_bytes_total{role="client",service="ssh"} 1.048576e+06'
    assert line in after_a_reset.page


def test_a_reset_zeroes_a_services_counters_for_admin_stats(after_a_reset):
    assert after_a_reset.reply["services"]["ssh"]["bytes_sent"] == 0
