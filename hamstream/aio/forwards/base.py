"""What all kinds of forward have in common."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hamstream.aio.address import Address, Networks, is_allowed, name_of
from hamstream.aio.log import Log
from hamstream.aio.transport import StreamTransport
from hamstream.link import Service


def pause_after(link: StreamTransport) -> float:
    """How long to wait before opening another stream in place of one that was reset."""
    return 30.0 if link.stream.unwanted else 1.0


class Forward(NamedTuple):
    """One `--listen` or `--target`."""

    name: str
    address: Address

    @property
    def service(self) -> Service:
        return Service(self.name, self.address.kind == "udp")

    def __str__(self) -> str:
        return f"{self.name}={self.address}" if self.name else str(self.address)


@dataclass
class Hub:
    """What the forwards of one end share. `open` raises LinkError at the limit of streams."""

    open: Callable[[Service], StreamTransport]
    link_up: Callable[[], bool]
    is_server: bool
    allow: Networks = ()
    log: Log = field(default_factory=Log)
    tasks: set[asyncio.Task[Any]] = field(default_factory=set)

    def spawn(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        task = asyncio.create_task(work)
        self.tasks.add(task)
        task.add_done_callback(self.tasks.discard)
        return task

    def admits(self, peer: Any, what: str) -> bool:
        if not (allowed := is_allowed(peer, self.allow)):
            self.refuse(peer, what, "its address is not allowed")
        return allowed

    def refuse(self, peer: Any, what: str, why: object) -> None:
        self.log(True, f"{what} from {name_of(peer)}: refused: {why}")

    async def wait_for_link(self) -> None:
        while not self.link_up():
            await asyncio.sleep(0.05)


class Part:
    def __init__(self, forward: Forward, hub: Hub) -> None:
        self.forward, self._hub = forward, hub  # with the real port, once it has started

    async def start(self) -> None:
        """Raises OSError if the address cannot be had."""

    def check(self) -> None:
        """Called a few times a second."""

    def drain(self) -> None:
        """Take no new work, and end whatever would never end by itself."""

    def busy(self) -> bool:
        """Whether something is still on its way, though its stream may be gone."""
        return False

    def close(self) -> None:
        raise NotImplementedError


class Entrance(Part):
    """For a `--listen`."""


class Exit(Part):
    """For a `--target`."""

    def accept(self, link: StreamTransport) -> None:
        raise NotImplementedError
