"""Forwards for TCP and Unix sockets: a stream for each connection."""

from __future__ import annotations

import asyncio

from hamstream.aio.forwards.base import Entrance, Exit, Forward, ForwardHandler, Hub
from hamstream.aio.forwards.splice import Splice
from hamstream.aio.sockets import Listener, describe, dial, listen
from hamstream.aio.transport import StreamTransport
from hamstream.errors import LinkError
from hamstream.link import MAX_STREAMS
from hamstream.link.wire.records import REFUSED, UNREACHABLE


class _SocketHandler(ForwardHandler):
    """Keeps the splices of one forward."""

    def __init__(self, forward: Forward, hub: Hub) -> None:
        super().__init__(forward, hub)
        self._splices: set[Splice] = set()

    async def start(self) -> None:
        if self.forward.address.kind == "unix":
            self._hub.log.warning(
                f"{self.forward.address} cannot be reset: a broken stream will look ended"
            )

    def check(self) -> None:
        for splice in list(self._splices):
            splice.check_for_reset()

    def busy(self) -> bool:
        return bool(self._splices)

    def close(self) -> None:
        self.drain()
        for splice in list(self._splices):
            splice.abort()

    def _is_full(self) -> bool:
        """The link's own limit is not enough: a splice outlives a stream that is reset."""
        return len(self._splices) >= MAX_STREAMS


class SocketEntrance(_SocketHandler, Entrance):
    """Listens, and opens a stream for each connection that it accepts."""

    _listener: Listener | None = None

    async def start(self) -> None:
        self._listener = await listen(self.forward.address, self._new_splice)
        self.forward = self.forward._replace(address=self._listener.address)
        await super().start()

    def _new_splice(self) -> Splice:
        return Splice(self._splices, stream_for=self._stream_for)

    def _stream_for(self, socket: asyncio.Transport) -> StreamTransport | None:
        """Open a stream for a new connection, or refuse the connection with None."""
        peer = socket.get_extra_info("peername")
        if not self._hub.admits(peer, what="connection"):
            return None
        if self._is_full():
            why = f"the limit of {MAX_STREAMS} open streams is reached"
            self._hub.log_refusal(peer, what="connection", why=why)
            return None
        try:
            return self._open_stream()
        except LinkError as error:
            self._hub.log_refusal(peer, what="connection", why=str(error))
            return None

    def drain(self) -> None:
        if self._listener:
            self._listener.close()


class SocketExit(_SocketHandler, Exit):
    """Dials the target for each stream."""

    def accept(self, stream: StreamTransport) -> None:
        if self._is_full():
            stream.abort(REFUSED)
            return
        splice = Splice(self._splices)
        splice.join(stream)
        self._hub.spawn(self._dial(splice))

    async def _dial(self, splice: Splice) -> None:
        try:
            await dial(self.forward.address, lambda: splice)
        except OSError as error:
            self._warn(describe(error))
            self._splices.discard(splice)
            splice.stream.abort(UNREACHABLE)
