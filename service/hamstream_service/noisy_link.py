"""A noisy link in a thread of its own, for tests and for the demo."""

from __future__ import annotations

import asyncio
import threading
import warnings
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from typing import Any, Self, TypeVar

from hamstream.aio import Address, Forward, parse_address, tcp_address
from hamstream.datagram import DatagramOptions
from hamstream.errors import UsageError
from hamstream.link import LinkOptions
from hamstream_service.daemon.build import build_proxy
from hamstream_service.daemon.instance import Instance
from hamstream_service.daemon.settings import (
    DATAGRAM_KEYS,
    LINE_KEYS,
    LINK_KEYS,
    ProxySettings,
    changed,
    parse_all,
)
from hamstream_service.noise import conditions
from hamstream_service.noise.build import build_relay
from hamstream_service.text import unknown
from hamstream_service.units import doubts

T = TypeVar("T")
_PATIENCE = 30.0
_ANYWHERE = tcp_address(None, 0)


class NoisyLink:
    """Connect to `host` and `port` to reach the target through the faults.

    `listen` chooses that port, or "HOST:PORT". Its methods return at once, and can be called from
    plain code and from coroutines alike. Close it, or use it in a `with` statement.
    """

    def __init__(
        self,
        host: str,
        port: int,
        *,
        protected: bool = False,
        udp: bool = False,
        seed: int = 0,
        listen: int | str = 0,
        **settings: object,
    ) -> None:
        self._udp, self._protected = udp, protected
        self._parts: dict[str, Instance] = {}
        self._downs = 0
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        try:
            _warn_of(settings)
            front = parse_address(str(listen), ("tcp",))
            address = self._wait(self._start(front, tcp_address(host, port), seed, settings))
            self.host, self.port = address.place, address.number
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def address(self) -> tuple[str, int]:
        return self.host, self.port

    def set(self, **settings: object) -> None:
        """Change faults, or the proxies' settings, with the keys of `hamstream admin set`."""
        _warn_of(settings)
        faults, tuning = self._split(settings)

        def change() -> None:
            for role, part in self._parts.items():
                part.change(faults if role == "noise" else tuning)

        self._call(change)

    @contextmanager
    def down(self) -> Iterator[Self]:
        """Within it, the noise refuses connections, and those that were open are reset.

        On a protected link that is a cut between the proxies, which their streams outlive.
        """
        noise = self._parts["noise"]
        self._downs += 1
        self._call(noise.close)
        try:
            yield self
        finally:
            self._downs -= 1
            if not (self._downs or self._loop.is_closed()):
                self._wait(noise.start())

    def stats(self, part: str | None = None) -> dict[str, float]:
        """The counters of "noise", "client" or "server"; by default all, the proxies' summed."""
        every = self._call(lambda: {role: each.stats() for role, each in self._parts.items()})
        if part is not None:
            if part not in every:
                raise unknown("part", part, every)
            return every[part]
        client, server = every.get("client", {}), every.get("server", {})
        counters = self._parts["client"].counters() if client else {}
        both = {
            name: (sum if name in counters else max)((client[name], server[name]))
            for name in client
        }
        return every["noise"] | both

    def reset(self) -> None:
        """Count from zero."""
        for part in self._parts.values():
            self._call(part.reset)

    def close(self) -> None:
        if not self._loop.is_closed():
            self._wait(self._stop())
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join(_PATIENCE)
            self._loop.close()

    def _split(self, settings: dict[str, object]) -> tuple[dict[str, object], dict[str, object]]:
        keys = (
            (DATAGRAM_KEYS if self._udp else {**LINK_KEYS, **LINE_KEYS}) if self._protected else {}
        )
        tuning = {key: value for key, value in settings.items() if key in keys}
        return {key: value for key, value in settings.items() if key not in keys}, tuning

    async def _start(
        self, front: Address, target: Address, seed: int, settings: dict[str, object]
    ) -> Address:
        faults, tuning = self._split(settings)
        ways = conditions.changed(conditions.CLEAN, faults, self._udp)
        values = parse_all(tuning, {**LINK_KEYS, **LINE_KEYS, **DATAGRAM_KEYS})
        options = (
            changed(DatagramOptions(), values) if self._udp else changed(LinkOptions(), values)
        )
        if self._protected:
            server = ProxySettings(_ANYWHERE, options, targets=(Forward("", target),))
            target = await self._add(build_proxy(True, server))
        target = await self._add(
            build_relay(_ANYWHERE if self._protected else front, target, ways, seed, self._udp)
        )
        if self._protected:
            client = ProxySettings(target, options, listens=(Forward("", front),))
            target = await self._add(build_proxy(False, client))
        return target

    async def _add(self, part: Instance) -> Address:
        self._parts[part.role] = part
        await part.start()
        return part.address

    async def _stop(self) -> None:
        for part in reversed(self._parts.values()):
            part.close()
        await asyncio.sleep(0)
        tasks = asyncio.all_tasks() - {asyncio.current_task()}
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await asyncio.sleep(0.01)  # transports close their sockets on a later turn
        await self._loop.shutdown_default_executor()

    def _call(self, function: Callable[[], T]) -> T:
        async def call() -> T:
            return function()

        if self._loop.is_closed():
            raise UsageError("the link is closed")
        return self._wait(call())

    def _wait(self, coroutine: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(_PATIENCE)


def _warn_of(settings: dict[str, object]) -> None:
    for doubt in doubts(settings):
        warnings.warn(doubt, stacklevel=3)
