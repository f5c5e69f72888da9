"""Prometheus metrics. The counters stay plain integers, read when a scrape comes."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from hamstream.aio import Address, describe
from hamstream.errors import UsageError
from hamstream_service.daemon.instance import Instance

# Prometheus puts the unit last.
_NAMES = {
    "bytes_sent": "sent_bytes",
    "bytes_received": "received_bytes",
    "wire_bytes_sent": "wire_sent_bytes",
    "wire_bytes_received": "wire_received_bytes",
    "bytes_up": "up_bytes",
    "bytes_down": "down_bytes",
    "estimated_ber": "estimated_bit_error_ratio",
    "estimated_loss": "estimated_loss_ratio",
}


class _Collector(Collector):
    def __init__(self, instance: Instance) -> None:
        self._instance = instance

    def collect(self) -> Iterator[Metric]:
        instance = self._instance
        for kind, values in (
            (CounterMetricFamily, instance.counters()),
            (GaugeMetricFamily, instance.gauges()),
        ):
            for name, value in values.items():
                text = name.replace("_", " ").capitalize() + "."
                family = kind(f"hamstream_{_NAMES.get(name, name)}", text, labels=["role"])
                family.add_metric([instance.role], value)
                yield family
        services = instance.service_counters()
        for name in next(iter(services.values()), ()):
            text = name.replace("_", " ").capitalize() + f", for each {instance.part}."
            family = CounterMetricFamily(
                f"hamstream_{instance.part}_{_NAMES.get(name, name)}",
                text,
                labels=["role", instance.part],
            )
            for service, counters in services.items():
                family.add_metric([instance.role, service], counters[name])
            yield family


def registry_of(instance: Instance) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_Collector(instance))
    ProcessCollector(registry=registry)
    return registry


def serve_metrics(instance: Instance, address: Address) -> tuple[Address, Callable[[], None]]:
    """Start serving. Returns the address, and what stops it."""
    if address.kind != "tcp":
        raise UsageError("--metrics takes HOST:PORT or PORT")
    try:
        server, _ = start_http_server(address.number, address.place, registry_of(instance))
    except OSError as error:
        raise OSError(
            error.errno, f"cannot serve metrics on {address}: {describe(error)}"
        ) from None
    return address._replace(number=server.server_port), server.shutdown
