"""What every running proxy and relay offers to the admin socket, the metrics and the fixtures."""

from __future__ import annotations

import asyncio
from collections.abc import Mapping
from time import monotonic
from typing import ClassVar, TypeAlias

from hamstream.aio import Address, Log

# What an admin reply, or one link in it, holds. The values can be written as JSON.
Facts: TypeAlias = dict[str, object]


class Instance:
    """A proxy or a relay. It is started, perhaps drained, and then closed."""

    role: ClassVar[str]
    settable: ClassVar[tuple[str, ...]]  # The keys that `change` takes.
    part: ClassVar[str] = "service"  # What the metrics call the keys of `service_counters`.

    def __init__(self, address: Address) -> None:
        self.address = address  # Where it listens, with the real port once it has started.
        self.log = Log()
        # Only an instance with one job to do has this. It gives None, or why the job failed.
        self.outcome: asyncio.Future[str | None] | None = None
        self._counting_since = monotonic()
        self._baseline: dict[str, int] = {}
        self._service_baselines: dict[str, dict[str, int]] = {}

    async def start(self) -> None:
        raise NotImplementedError

    def drain(self) -> None:
        """Take no new work."""

    def busy(self) -> bool:
        """Whether there is work left that a drain should wait for."""
        return False

    def close(self) -> None:
        """Stop at once. This is called even if `start` failed."""
        raise NotImplementedError

    def lingering(self) -> bool:
        """Whether, though closed, it is still telling its peers so."""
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
        """Values that can fall as well as rise, as they are now."""
        raise NotImplementedError

    def links(self) -> list[Facts]:
        """What `admin links` shows."""
        raise NotImplementedError

    def change(self, settings: Mapping[str, object]) -> None:
        """Apply all of the settings, or raise UsageError and apply none."""
        raise NotImplementedError

    def reset(self) -> None:
        """Count from zero in `stats`. The metrics go on, as Prometheus expects."""
        self._baseline = self.counters()
        self._counting_since = monotonic()
        self._service_baselines = self.service_counters()

    def stats(self) -> dict[str, float]:
        """The counters since the last reset, the gauges, and the seconds since that reset."""
        counters = _growth_since(self._baseline, self.counters())
        gauges = self.gauges()
        seconds = round(monotonic() - self._counting_since, ndigits=3)
        return {**counters, **gauges, "seconds": seconds}

    def service_stats(self) -> dict[str, dict[str, int]]:
        """Each service's counters since the last reset."""
        return {
            name: _growth_since(self._service_baselines.get(name, {}), counters)
            for name, counters in self.service_counters().items()
        }


def _growth_since(baseline: dict[str, int], counters: dict[str, int]) -> dict[str, int]:
    return {name: value - baseline.get(name, 0) for name, value in counters.items()}
