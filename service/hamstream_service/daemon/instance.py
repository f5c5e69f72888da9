"""What every running proxy and relay offers to the admin socket, the metrics and the fixtures."""

from __future__ import annotations

import asyncio
from collections.abc import Mapping
from time import monotonic
from typing import ClassVar, TypeAlias

from hamstream.aio import Address, Log

Facts: TypeAlias = dict[str, object]


class Instance:
    role: ClassVar[str]
    settable: ClassVar[tuple[str, ...]]
    part: ClassVar[str] = "service"  # what `service_counters` are of, for the metrics' names

    def __init__(self, address: Address) -> None:
        self.address = address  # where it listens, with the real port once it has started
        self.log = Log()
        self._began = monotonic()
        self._baseline: dict[str, int] = {}
        self._service_baselines: dict[str, dict[str, int]] = {}
        # For an instance with one job to do: None when it is done, or else why it failed.
        self.outcome: asyncio.Future[str | None] | None = None

    async def start(self) -> None:
        raise NotImplementedError

    def drain(self) -> None:
        """Take no new work."""

    def busy(self) -> bool:
        """Whether there is work left that a drain should wait for."""
        return False

    def close(self) -> None:
        raise NotImplementedError

    def lingering(self) -> bool:
        """Whether, though closed, it still has last words on their way out."""
        return False

    def introduction(self) -> list[str]:
        """More lines for the log, once it has started."""
        return []

    def service_counters(self) -> dict[str, dict[str, int]]:
        """Totals for each service, if any has a name."""
        return {}

    def counters(self) -> dict[str, int]:
        """Totals since the start. The metrics thread calls this, and `gauges`."""
        raise NotImplementedError

    def gauges(self) -> dict[str, float]:
        raise NotImplementedError

    def links(self) -> list[Facts]:
        raise NotImplementedError

    def change(self, settings: Mapping[str, object]) -> None:
        """Apply all of the settings, or raise UsageError and apply none."""
        raise NotImplementedError

    def reset(self) -> None:
        """Count from zero in `stats`. The metrics go on, as Prometheus expects."""
        self._baseline, self._began = self.counters(), monotonic()
        self._service_baselines = self.service_counters()

    def stats(self) -> dict[str, float]:
        counted = _since(self._baseline, self.counters())
        return {**counted, **self.gauges(), "seconds": round(monotonic() - self._began, 3)}

    def service_stats(self) -> dict[str, dict[str, int]]:
        return {
            name: _since(self._service_baselines.get(name, {}), counters)
            for name, counters in self.service_counters().items()
        }


def _since(baseline: dict[str, int], counters: dict[str, int]) -> dict[str, int]:
    return {name: value - baseline.get(name, 0) for name, value in counters.items()}
