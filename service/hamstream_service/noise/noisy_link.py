"""A noisy link in a thread of its own, for tests and for the demo."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Callable, Coroutine
from typing import Any, Self, TypeVar

from hamstream.aio import Address, Forward, tcp_address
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

T = TypeVar("T")
_PATIENCE = 30.0
_ANYWHERE = tcp_address(None, 0)


class NoisyLink:
    """Connect to `host` and `port` to reach the target through the faults.

    Its methods return at once, and can be called from plain code and from coroutines alike.
    """

    def __init__(
        self,
        host: str,
        port: int,
        *,
        protected: bool = False,
        udp: bool = False,
        seed: int = 0,
        **settings: object,
    ) -> None:
        self._udp, self._protected = udp, protected
        self._parts: dict[str, Instance] = {}
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        try:
            self.host, self.port = self._wait(self._start(tcp_address(host, port), seed, settings))[
                1:3
            ]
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
        faults, tuning = self._split(settings)

        def change() -> None:
            for role, part in self._parts.items():
                part.change(faults if role == "noise" else tuning)

        self._call(change)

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

    async def _start(self, target: Address, seed: int, settings: dict[str, object]) -> Address:
        faults, tuning = self._split(settings)
        ways = conditions.changed(conditions.CLEAN, faults, self._udp)
        values = parse_all(tuning, {**LINK_KEYS, **LINE_KEYS, **DATAGRAM_KEYS})
        options = (
            changed(DatagramOptions(), values) if self._udp else changed(LinkOptions(), values)
        )
        if self._protected:
            server = ProxySettings(_ANYWHERE, options, targets=(Forward("", target),))
            target = await self._add(build_proxy(True, server))
        target = await self._add(build_relay(_ANYWHERE, target, ways, seed, self._udp))
        if self._protected:
            client = ProxySettings(target, options, listens=(Forward("", _ANYWHERE),))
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
