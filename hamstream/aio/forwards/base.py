"""What all kinds of forward have in common."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hamstream.aio.address import Address, Networks, is_allowed, name_of
from hamstream.aio.log import Log
from hamstream.aio.stalls import StallWatch
from hamstream.aio.transport import StreamTransport
from hamstream.link import Service

# Some forwards open a new stream by themselves when theirs is reset. They pause first, or a target
# that is down would fill the line with opens and resets.
_REOPEN_SECONDS = 1.0
# A service that the far end lacks will not appear until someone restarts it with other flags.
_REOPEN_MISSING_SERVICE_SECONDS = 30.0
# No event tells a forward that a link is up, so it looks this often: too soon for a person to see.
_LINK_POLL_SECONDS = 0.05


def seconds_before_reopening(stream: StreamTransport) -> float:
    """How long to wait before opening another stream in place of this one, which was reset."""
    return _REOPEN_MISSING_SERVICE_SECONDS if stream.peer_lacks_service else _REOPEN_SECONDS


class Forward(NamedTuple):
    """One `--listen` or `--target`. Its name may be empty."""

    name: str
    address: Address
    max_age: float | None = None  # In seconds.

    @property
    def service(self) -> Service:
        return Service(self.name, datagrams=self.address.kind == "udp", max_age=self.max_age)

    def __str__(self) -> str:
        text = f"{self.name}={self.address}" if self.name else str(self.address)
        if self.max_age is None:
            return text
        separator = "&" if self.address.kind == "serial" else "?"
        return f"{text}{separator}max-age={self.max_age:g}s"


@dataclass
class Hub:
    """What the forwards of one end share: the link, the allowed networks, a log and tasks."""

    open_stream: Callable[[Service], StreamTransport]  # Raises LinkError at the limit of streams.
    is_link_up: Callable[[], bool]
    is_server: bool
    allow: Networks = ()
    # It is told how many messages of a service a forward has dropped.
    count_dropped: Callable[[Service, int], None] = lambda service, count: None
    stalls: StallWatch = field(default_factory=StallWatch)
    log: Log = field(default_factory=Log)
    tasks: set[asyncio.Task[Any]] = field(default_factory=set)

    def spawn(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        """Start a task that is cancelled when the forwards close."""
        task = asyncio.create_task(work)
        self.tasks.add(task)
        task.add_done_callback(self.tasks.discard)
        return task

    def admits(self, peer: Any, *, what: str) -> bool:
        """Whether this peer is allowed. If not, the log says that its `what` was refused."""
        if is_allowed(peer, self.allow):
            return True
        self.log_refusal(peer, what=what, why="its address is not allowed")
        return False

    def log_refusal(self, peer: Any, *, what: str, why: str) -> None:
        self.log.warning(f"{what} from {name_of(peer)}: refused: {why}")

    async def wait_for_link(self) -> None:
        while not self.is_link_up():
            await asyncio.sleep(_LINK_POLL_SECONDS)


class ForwardHandler:
    """Serves one forward, from `start` until `close`."""

    def __init__(self, forward: Forward, hub: Hub) -> None:
        self.forward = forward  # With the real port, once it has started.
        self._hub = hub

    async def start(self) -> None:
        """Begin to serve, or raise OSError if the address cannot be had."""

    def check(self) -> None:
        """Look for what no event announces. This is called a few times a second."""

    def drain(self) -> None:
        """Take no new work, and end whatever would never end by itself."""

    def busy(self) -> bool:
        """Whether something is still on its way, though its stream may be gone."""
        return False

    def close(self) -> None:
        """Stop at once."""
        raise NotImplementedError


class Entrance(ForwardHandler):
    """Serves a `--listen`: it opens streams to the far end."""

    def _open_stream(self) -> StreamTransport:
        return self._hub.open_stream(self.forward.service)


class Exit(ForwardHandler):
    """Serves a `--target`: it takes the streams that the far end opens."""

    def accept(self, stream: StreamTransport) -> None:
        """Start the stream, or abort it."""
        raise NotImplementedError

    def _warn(self, text: str) -> None:
        self._hub.log.warning(f"target {self.forward}: {text}")
