"""Prometheus metrics. The counters stay plain integers, which are read when a scrape comes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from hamstream.aio import Address, describe
from hamstream.errors import UsageError
from hamstream_service.daemon.instance import Instance

# Prometheus puts the unit last. Other names are the same as in `admin stats`.
_METRIC_NAMES = {
    "bytes_sent": "sent_bytes",
    "bytes_received": "received_bytes",
    "wire_bytes_sent": "wire_sent_bytes",
    "wire_bytes_received": "wire_received_bytes",
    "bytes_up": "up_bytes",
    "bytes_down": "down_bytes",
    "estimated_ber": "estimated_bit_error_ratio",
    "estimated_loss": "estimated_loss_ratio",
}


class _InstanceCollector(Collector):
    """Turns an instance's counters and gauges into metrics."""

    def __init__(self, instance: Instance) -> None:
        self._instance = instance

    def collect(self) -> Iterator[Metric]:
        counters = self._instance.counters()
        gauges = self._instance.gauges()
        yield from self._totals(CounterMetricFamily, counters)
        yield from self._totals(GaugeMetricFamily, gauges)
        yield from self._for_each_service()

    def _totals(
        self,
        family_class: type[CounterMetricFamily | GaugeMetricFamily],
        values: Mapping[str, float],
    ) -> Iterator[Metric]:
        for name, value in values.items():
            family = family_class(
                f"hamstream_{_metric_name(name)}", f"{_in_words(name)}.", labels=["role"]
            )
            family.add_metric([self._instance.role], value)
            yield family

    def _for_each_service(self) -> Iterator[Metric]:
        part = self._instance.part
        services = self._instance.service_counters()
        counter_names = next(iter(services.values()), ())  # Every service has the same ones.
        for name in counter_names:
            family = CounterMetricFamily(
                f"hamstream_{part}_{_metric_name(name)}",
                f"{_in_words(name)}, for each {part}.",
                labels=["role", part],
            )
            for service, counters in services.items():
                family.add_metric([self._instance.role, service], counters[name])
            yield family


def _metric_name(name: str) -> str:
    return _METRIC_NAMES.get(name, name)


def _in_words(name: str) -> str:
    return name.replace("_", " ").capitalize()


def registry_of(instance: Instance) -> CollectorRegistry:
    """The instance's metrics, and those of its process."""
    registry = CollectorRegistry()
    registry.register(_InstanceCollector(instance))
    ProcessCollector(registry=registry)
    return registry


def serve_metrics(instance: Instance, address: Address) -> tuple[Address, Callable[[], None]]:
    """Serve in a thread. Returns the address with its real port, and a function that stops it."""
    if address.kind != "tcp":
        raise UsageError("--metrics takes HOST:PORT or PORT")
    try:
        server, _thread = start_http_server(
            port=address.number, addr=address.place, registry=registry_of(instance)
        )
    except OSError as error:
        message = f"cannot serve metrics on {address}: {describe(error)}"
        raise OSError(error.errno, message) from None
    return address._replace(number=server.server_port), server.shutdown
