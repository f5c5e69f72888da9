"""A noisy link in a thread of its own, for tests and for the demo.

A link is a chain of parts, each of which is known by its role:

    plain        caller -> noise -> target
    protected    caller -> client -> noise -> server -> target

The parts run on an event loop in the link's thread. Each public method hands its work to that loop
and waits for the result, so the caller needs no loop, and may block its own.
"""

from __future__ import annotations

import asyncio
import threading
import warnings
from collections.abc import Callable, Container, Coroutine, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Self, TypeVar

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
from hamstream_service.noise.build import build_relay
from hamstream_service.noise.conditions import CLEAN, apply_settings
from hamstream_service.text import unknown
from hamstream_service.units import doubts

T = TypeVar("T")

# A call into the link's thread takes milliseconds. This only keeps a stuck one from hanging a test.
_CALL_TIMEOUT = 30.0
# A transport closes its socket on a later turn of the loop. This allows for many turns.
_SOCKET_CLOSING_SECONDS = 0.01
# A warning points past `_warn_of_doubts` and the method that called it, at the user's own line.
_CALLER_STACK_LEVEL = 3
_ANY_LOOPBACK_PORT = tcp_address(host=None, port=0)


class _SplitSettings(NamedTuple):
    """The keywords that a link was given, by the parts that they are for."""

    noise: dict[str, object]
    proxies: dict[str, object]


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
        self._udp = udp
        self._protected = protected
        self._parts: dict[str, Instance] = {}  # By role, in the order in which they started.
        self._down_depth = 0  # How many `down` contexts are open.
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        try:
            _warn_of_doubts(settings)
            entrance = parse_address(str(listen), kinds=("tcp",))
            target = tcp_address(host, port)
            address = self._run_on_loop(self._start(entrance, target, seed, settings))
            self.host = address.place
            self.port = address.number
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
        _warn_of_doubts(settings)
        split = self._split_settings(settings)

        def change_parts() -> None:
            for role, part in self._parts.items():
                part.change(split.noise if role == "noise" else split.proxies)

        self._call_on_loop(change_parts)

    @contextmanager
    def down(self) -> Iterator[Self]:
        """Within it, the noise refuses connections, and those that were open are reset.

        On a protected link that is a cut between the proxies, which their streams outlive.
        """
        noise = self._parts["noise"]
        self._down_depth += 1
        self._call_on_loop(noise.close)
        try:
            yield self
        finally:
            self._down_depth -= 1
            if self._down_depth == 0 and not self._loop.is_closed():
                self._run_on_loop(noise.start())

    def stats(self, part: str | None = None) -> dict[str, float]:
        """The counters of "noise", "client" or "server"; by default all, the proxies' summed."""
        by_role = self._call_on_loop(self._stats_by_role)
        if part is not None:
            if part not in by_role:
                raise unknown("part", part, by_role)
            return by_role[part]
        if not self._protected:
            return by_role["noise"]
        return by_role["noise"] | self._combine_proxy_stats(by_role["client"], by_role["server"])

    def reset(self) -> None:
        """Count from zero."""
        for part in self._parts.values():
            self._call_on_loop(part.reset)

    def close(self) -> None:
        """End the link and its thread. It does no harm to call this again."""
        if not self._loop.is_closed():
            self._run_on_loop(self._stop())
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join(_CALL_TIMEOUT)
            self._loop.close()

    def _stats_by_role(self) -> dict[str, dict[str, float]]:
        return {role: part.stats() for role, part in self._parts.items()}

    def _combine_proxy_stats(
        self, client: dict[str, float], server: dict[str, float]
    ) -> dict[str, float]:
        """Add up the counters of the two proxies, and take the larger value of each gauge."""
        counter_names = self._parts["client"].counters().keys()
        combined = {}
        for name in client:
            if name in counter_names:
                combined[name] = client[name] + server[name]
            else:
                combined[name] = max(client[name], server[name])
        return combined

    def _split_settings(self, settings: dict[str, object]) -> _SplitSettings:
        """Give the proxies the keys that they know, and the noise the rest, to take or refuse."""
        proxy_keys = self._proxy_keys()
        return _SplitSettings(
            noise={key: value for key, value in settings.items() if key not in proxy_keys},
            proxies={key: value for key, value in settings.items() if key in proxy_keys},
        )

    def _proxy_keys(self) -> Container[str]:
        if not self._protected:
            return ()
        return DATAGRAM_KEYS if self._udp else {**LINK_KEYS, **LINE_KEYS}

    def _proxy_options(self, settings: dict[str, object]) -> LinkOptions | DatagramOptions:
        values = parse_all(settings, {**LINK_KEYS, **LINE_KEYS, **DATAGRAM_KEYS})
        if self._udp:
            return changed(DatagramOptions(), values)
        return changed(LinkOptions(), values)

    async def _start(
        self, entrance: Address, target: Address, seed: int, settings: dict[str, object]
    ) -> Address:
        """Start the parts, and return `entrance` with its real port."""
        split = self._split_settings(settings)
        conditions = apply_settings(CLEAN, split.noise, udp=self._udp)
        if not self._protected:
            noise = build_relay(entrance, target, conditions, seed, udp=self._udp)
            return await self._start_part(noise)

        # Each part needs the port of the next, so they start from the target's end.
        options = self._proxy_options(split.proxies)
        to_target = Forward(name="", address=target)
        server_settings = ProxySettings(_ANY_LOOPBACK_PORT, options, targets=(to_target,))
        server = build_proxy(is_server=True, settings=server_settings)
        server_address = await self._start_part(server)

        noise = build_relay(_ANY_LOOPBACK_PORT, server_address, conditions, seed, udp=self._udp)
        noise_address = await self._start_part(noise)

        from_entrance = Forward(name="", address=entrance)
        client_settings = ProxySettings(noise_address, options, listens=(from_entrance,))
        client = build_proxy(is_server=False, settings=client_settings)
        return await self._start_part(client)

    async def _start_part(self, part: Instance) -> Address:
        """Start a part, and return where it listens."""
        self._parts[part.role] = part
        await part.start()
        return part.address

    async def _stop(self) -> None:
        for part in reversed(self._parts.values()):
            part.close()
        await asyncio.sleep(0)  # The callbacks that closing has scheduled run first.
        tasks = asyncio.all_tasks() - {asyncio.current_task()}
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await asyncio.sleep(_SOCKET_CLOSING_SECONDS)
        await self._loop.shutdown_default_executor()

    def _call_on_loop(self, function: Callable[[], T]) -> T:
        """Call a function in the link's thread, and return its result."""

        async def call() -> T:
            return function()

        if self._loop.is_closed():
            raise UsageError("the link is closed")
        return self._run_on_loop(call())

    def _run_on_loop(self, coroutine: Coroutine[Any, Any, T]) -> T:
        """Run a coroutine in the link's thread, and return its result."""
        future = asyncio.run_coroutine_threadsafe(coroutine, self._loop)
        return future.result(_CALL_TIMEOUT)


def _warn_of_doubts(settings: dict[str, object]) -> None:
    """Warn of values that are valid but were probably meant otherwise, such as 100 for 100 ms."""
    for doubt in doubts(settings):
        warnings.warn(doubt, stacklevel=_CALLER_STACK_LEVEL)
