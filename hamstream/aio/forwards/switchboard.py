"""All the forwards of one end."""

from __future__ import annotations

import asyncio
from collections.abc import Iterable

from hamstream.aio.address import Kind
from hamstream.aio.forwards.base import Entrance, Exit, Forward, Hub
from hamstream.aio.forwards.connections import SocketEntrance, SocketExit
from hamstream.aio.forwards.datagrams import DatagramEntrance, DatagramExit
from hamstream.aio.forwards.devices import DeviceEntrance, DeviceExit
from hamstream.aio.forwards.stdio import StdioEntrance
from hamstream.aio.transport import StreamTransport

_CHECK_TIME = 0.25
_ENTRANCES: dict[Kind, type[Entrance]] = {
    "tcp": SocketEntrance,
    "unix": SocketEntrance,
    "udp": DatagramEntrance,
    "serial": DeviceEntrance,
    "pty": DeviceEntrance,
    "stdio": StdioEntrance,
}
_EXITS: dict[Kind, type[Exit]] = {
    "tcp": SocketExit,
    "unix": SocketExit,
    "udp": DatagramExit,
    "serial": DeviceExit,
}


class Switchboard:
    """Make it inside the event loop. The link must offer only the services of `targets`."""

    def __init__(self, listens: Iterable[Forward], targets: Iterable[Forward], hub: Hub) -> None:
        self._hub = hub
        self._entrances = [_ENTRANCES[each.address.kind](each, hub) for each in listens]
        self._exits = {each.service: _EXITS[each.address.kind](each, hub) for each in targets}
        self._parts = [*self._exits.values(), *self._entrances]

    @property
    def listens(self) -> list[Forward]:
        """With their real ports, once started."""
        return [each.forward for each in self._entrances]

    @property
    def stdio(self) -> asyncio.Future[str | None] | None:
        """What became of standard input and output, if they are forwarded: None is success."""
        return next((e.outcome for e in self._entrances if isinstance(e, StdioEntrance)), None)

    async def start(self) -> None:
        for part in self._parts:
            await part.start()
        self._hub.spawn(self._keep_checking())

    async def _keep_checking(self) -> None:
        while True:
            await asyncio.sleep(_CHECK_TIME)
            for part in self._parts:
                part.check()

    def accept(self, link: StreamTransport) -> None:
        self._exits[link.stream.service].accept(link)

    def drain(self) -> None:
        for part in self._parts:
            part.drain()

    def busy(self) -> bool:
        return any(part.busy() for part in self._parts)

    def close(self) -> None:
        for part in self._parts:
            part.close()
        for task in self._hub.tasks:
            task.cancel()
