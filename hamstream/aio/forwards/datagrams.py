"""Forwards for UDP.

The datagrams of one sender, and the replies to them, are a *flow*. Each flow has a stream of its
own, and at the far end a socket of its own, which is how a reply finds its sender.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from functools import partial
from time import monotonic
from typing import Any

from hamstream.aio.forwards.base import Entrance, Exit, Forward, Hub, seconds_before_reopening
from hamstream.aio.transport import StreamTransport
from hamstream.aio.udp import MAX_SENDERS, Destination, Port, Senders
from hamstream.link.wire.records import REFUSED, UNREACHABLE

# A target's name is looked up again this often, so that new flows follow it when it moves.
_LOOKUP_SECONDS = 30.0
# Until the name has resolved once, every flow is refused, so it is tried much sooner.
_UNRESOLVED_LOOKUP_SECONDS = 1


class _DatagramFlow(asyncio.Protocol):
    """The protocol of one flow's stream. `lost_at` gives the time at which the stream went."""

    def __init__(self, stream: StreamTransport, deliver: Callable[[bytes], None]) -> None:
        self.stream = stream
        self._deliver = deliver
        self.lost_at: asyncio.Future[float] = asyncio.get_running_loop().create_future()
        stream.start(self)

    def data_received(self, data: bytes) -> None:
        self._deliver(bytes(data))

    def connection_lost(self, exc: Exception | None) -> None:
        self.lost_at.set_result(monotonic())

    def is_due_for_reopening(self) -> bool:
        """Whether the stream went long enough ago. Until then it drops and counts datagrams."""
        if not self.lost_at.done():
            return False
        return monotonic() > self.lost_at.result() + seconds_before_reopening(self.stream)

    def close(self) -> None:
        self.stream.close()


class DatagramEntrance(Entrance):
    """Listens on a UDP port, and opens a stream for each sender."""

    def __init__(self, forward: Forward, hub: Hub) -> None:
        super().__init__(forward, hub)
        self._flows: Senders[Any, _DatagramFlow] = Senders(dropped=_DatagramFlow.close)
        self._port: Port | None = None

    async def start(self) -> None:
        here = Destination(self.forward.address)
        await here.resolve()
        self._port = Port(here, self._on_datagram, bind=True)
        self.forward = self.forward._replace(address=self._port.address)

    def _on_datagram(self, data: bytes, sender: Any) -> None:
        flow = self._flows.use(sender)
        if flow and flow.is_due_for_reopening():
            self._flows.drop(sender)
            flow = None
        if flow is None:
            flow = self._admit(sender)
        if flow:
            flow.stream.send_datagram(data, self._hub.stalls.earliest_arrival())

    def _admit(self, sender: Any) -> _DatagramFlow | None:
        """Begin a flow for a new sender, or refuse it with None."""
        if not self._hub.admits(sender, what="datagram"):
            return None
        flow = self._flows.add(sender, partial(self._new_flow, sender))
        if flow is None:
            why = "there are too many senders or streams"
            self._hub.log_refusal(sender, what="datagram", why=why)
        return flow

    def _new_flow(self, sender: Any) -> _DatagramFlow:
        return _DatagramFlow(self._open_stream(), deliver=partial(self._reply, sender))

    def _reply(self, sender: Any, data: bytes) -> None:
        if self._port and self._flows.use(sender):
            self._port.send(data, sender)

    def check(self) -> None:
        self._flows.expire()

    def drain(self) -> None:
        self._flows.expire(everything=True)
        if self._port:
            self._port.close()
            self._port = None

    def close(self) -> None:
        self.drain()


class DatagramExit(Exit):
    """Sends each stream's datagrams to the target, from a socket that only that stream uses."""

    def __init__(self, forward: Forward, hub: Hub) -> None:
        super().__init__(forward, hub)
        self._destination = Destination(forward.address)
        self._ports: dict[_DatagramFlow, Port] = {}

    async def start(self) -> None:
        try:
            await self._destination.resolve()
        except OSError as error:  # As for a TCP target, the name may work later.
            self._warn(str(error))
        self._hub.spawn(self._keep_resolving())

    async def _keep_resolving(self) -> None:
        while True:
            is_resolved = bool(self._destination.sockaddr)
            await asyncio.sleep(_LOOKUP_SECONDS if is_resolved else _UNRESOLVED_LOOKUP_SECONDS)
            await self._destination.refresh()

    def accept(self, stream: StreamTransport) -> None:
        if len(self._ports) >= MAX_SENDERS:
            stream.abort(REFUSED)
            return
        port = self._open_port(stream)
        if port is None:
            stream.abort(UNREACHABLE)
            return
        flow = _DatagramFlow(stream, deliver=port.send)
        self._ports[flow] = port
        flow.lost_at.add_done_callback(lambda _: self._ports.pop(flow).close())

    def _open_port(self, stream: StreamTransport) -> Port | None:
        """Open a socket whose replies go to the stream, or log why not and return None."""

        def on_reply(data: bytes, sender: Any) -> None:
            stream.send_datagram(data, self._hub.stalls.earliest_arrival())

        if not self._destination.sockaddr:
            self._warn("its name does not resolve")
            return None
        try:
            return Port(self._destination, on_reply, bind=False)
        except OSError as error:
            self._warn(error.strerror or str(error))
            return None

    def drain(self) -> None:
        for flow in self._ports:
            flow.close()

    def close(self) -> None:
        for flow, port in self._ports.items():
            flow.stream.abort()
            port.close()
