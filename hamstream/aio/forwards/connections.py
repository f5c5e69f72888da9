"""Forwards for TCP and Unix sockets: a stream for each connection."""

from __future__ import annotations

import asyncio

from hamstream.aio.forwards.base import Entrance, Exit, Forward, Hub, Part
from hamstream.aio.forwards.splice import Splice
from hamstream.aio.sockets import Listener, describe, dial, listen
from hamstream.aio.transport import StreamTransport
from hamstream.errors import LinkError
from hamstream.link import MAX_STREAMS
from hamstream.link.wire.records import REFUSED, UNREACHABLE


class _Splices(Part):
    def __init__(self, forward: Forward, hub: Hub) -> None:
        super().__init__(forward, hub)
        self._splices: set[Splice] = set()

    async def start(self) -> None:
        if self.forward.address.kind == "unix":
            text = f"{self.forward.address} cannot be reset: a broken stream will look ended"
            self._hub.log(True, text)

    def check(self) -> None:
        for splice in list(self._splices):
            splice.check()

    def busy(self) -> bool:
        return bool(self._splices)

    def close(self) -> None:
        self.drain()
        for splice in list(self._splices):
            splice.abort()


class SocketEntrance(_Splices, Entrance):
    _listener: Listener | None = None

    async def start(self) -> None:
        self._listener = await listen(
            self.forward.address, lambda: Splice(self._open, self._splices)
        )
        self.forward = self.forward._replace(address=self._listener.address)
        await super().start()

    def _open(self, socket: asyncio.Transport) -> StreamTransport | None:
        peer = socket.get_extra_info("peername")
        if not self._hub.admits(peer, "connection"):
            return None
        try:
            if len(self._splices) >= MAX_STREAMS:
                raise LinkError(f"the limit of {MAX_STREAMS} open streams is reached")
            return self._hub.open(self.forward.service)
        except LinkError as error:
            self._hub.refuse(peer, "connection", error)
            return None

    def drain(self) -> None:
        if self._listener:
            self._listener.close()


class SocketExit(_Splices, Exit):
    def accept(self, link: StreamTransport) -> None:
        if len(self._splices) >= MAX_STREAMS:  # a stream can be reset while its dial goes on
            link.abort(REFUSED)
        else:
            self._hub.spawn(self._dial(Splice(link, self._splices)))

    async def _dial(self, splice: Splice) -> None:
        try:
            await dial(self.forward.address, lambda: splice)
        except OSError as error:
            self._hub.log(True, f"target {self.forward}: {describe(error)}")
            self._splices.discard(splice)
            splice.link.abort(UNREACHABLE)
