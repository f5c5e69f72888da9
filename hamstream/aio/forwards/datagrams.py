"""Forwards for UDP. Each sender has a stream, and at the far end a socket, so replies find it."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from functools import partial
from time import monotonic
from typing import Any

from hamstream.aio.forwards.base import Entrance, Exit, Forward, Hub, pause_after
from hamstream.aio.transport import StreamTransport
from hamstream.aio.udp import MAX_SENDERS, Destination, Port, Senders
from hamstream.errors import LinkError
from hamstream.link.wire.records import REFUSED, UNREACHABLE

_LOOKUP_TIME = 30.0


class _Flow(asyncio.Protocol):
    """One stream of datagrams."""

    def __init__(self, link: StreamTransport, deliver: Callable[[bytes], None]) -> None:
        self.link, self._deliver = link, deliver
        self.lost: asyncio.Future[float] = asyncio.get_running_loop().create_future()
        link.start(self)

    def data_received(self, data: bytes) -> None:
        self._deliver(bytes(data))

    def connection_lost(self, exc: Exception | None) -> None:
        self.lost.set_result(monotonic())

    def close(self) -> None:
        self.link.close()


class DatagramEntrance(Entrance):
    def __init__(self, forward: Forward, hub: Hub) -> None:
        super().__init__(forward, hub)
        self._flows: Senders[Any, _Flow] = Senders(_Flow.close)
        self._port: Port | None = None

    async def start(self) -> None:
        here = Destination(self.forward.address)
        await here.resolve()
        self._port = Port(here, self._on_datagram, bind=True)
        self.forward = self.forward._replace(address=self._port.address)

    def _on_datagram(self, data: bytes, sender: Any) -> None:
        flow = self._flows.use(sender)
        if flow and flow.lost.done() and monotonic() > flow.lost.result() + pause_after(flow.link):
            self._flows.drop(sender)
            flow = None
        if flow is None and self._hub.admits(sender, "datagram"):
            flow = self._flows.add(sender, partial(self._new_flow, sender))
            if flow is None:
                self._hub.refuse(sender, "datagram", "there are too many senders or streams")
        if flow:
            flow.link.send_datagram(data)

    def _new_flow(self, sender: Any) -> _Flow:
        return _Flow(self._hub.open(self.forward.service), partial(self._reply, sender))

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
    def __init__(self, forward: Forward, hub: Hub) -> None:
        super().__init__(forward, hub)
        self._destination = Destination(forward.address)
        self._flows: dict[_Flow, Port] = {}

    async def start(self) -> None:
        try:
            await self._destination.resolve()
        except OSError as error:  # as for a TCP target, the name may work later
            self._hub.log(True, f"target {self.forward}: {error}")
        self._hub.spawn(self._keep_resolving())

    async def _keep_resolving(self) -> None:
        while True:
            await asyncio.sleep(_LOOKUP_TIME if self._destination.sockaddr else 1)
            await self._destination.refresh()

    def accept(self, link: StreamTransport) -> None:
        if len(self._flows) >= MAX_SENDERS:
            link.abort(REFUSED)
            return
        try:
            if not self._destination.sockaddr:
                raise LinkError("its name does not resolve")
            port = Port(self._destination, lambda data, _: link.send_datagram(data), bind=False)
        except OSError as error:
            self._hub.log(True, f"target {self.forward}: {error.strerror or error}")
            link.abort(UNREACHABLE)
            return
        flow = _Flow(link, port.send)
        self._flows[flow] = port
        flow.lost.add_done_callback(lambda _: self._flows.pop(flow).close())

    def drain(self) -> None:
        for flow in self._flows:
            flow.close()

    def close(self) -> None:
        for flow, port in self._flows.items():
            flow.link.abort()
            port.close()
