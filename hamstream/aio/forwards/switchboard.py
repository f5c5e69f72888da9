"""Starts, watches and stops all the forwards of one end, and gives each stream to its exit."""

from __future__ import annotations

import asyncio
from collections.abc import Iterable

from hamstream.aio.address import Kind
from hamstream.aio.forwards.base import Entrance, Exit, Forward, Hub
from hamstream.aio.forwards.connections import SocketEntrance, SocketExit
from hamstream.aio.forwards.datagrams import DatagramEntrance, DatagramExit
from hamstream.aio.forwards.devices import DeviceEntrance, DeviceExit
from hamstream.aio.forwards.stdio import StdioEntrance, StdoutEntrance
from hamstream.aio.transport import StreamTransport

# This bounds how long an aborted upload goes on using the line. Each check costs a system call for
# every socket that is not being read.
_CHECK_SECONDS = 0.25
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
    """The entrances and exits of one end.

    One that has any must be made inside the event loop. The link must offer only the services of
    `targets`.
    """

    def __init__(
        self,
        listens: Iterable[Forward],
        targets: Iterable[Forward],
        hub: Hub,
        *,
        reads_stdin: bool = True,
    ) -> None:
        self._hub = hub
        self._entrances = [
            _new_entrance(forward, hub, reads_stdin=reads_stdin) for forward in listens
        ]
        self._exits = {forward.service: _new_exit(forward, hub) for forward in targets}
        self._handlers = [*self._exits.values(), *self._entrances]

    @property
    def listens(self) -> list[Forward]:
        """The `--listen` forwards, with their real ports once they have started."""
        return [entrance.forward for entrance in self._entrances]

    @property
    def stdio_outcome(self) -> asyncio.Future[str | None] | None:
        """The `outcome` of standard input and output, if they are forwarded."""
        for entrance in self._entrances:
            if isinstance(entrance, StdioEntrance):
                return entrance.outcome
        return None

    async def start(self) -> None:
        if any(handler.forward.max_age is not None for handler in self._handlers):
            self._hub.spawn(self._hub.stalls.keep_watching())
        for handler in self._handlers:
            await handler.start()
        self._hub.spawn(self._keep_checking())

    async def _keep_checking(self) -> None:
        while True:
            await asyncio.sleep(_CHECK_SECONDS)
            for handler in self._handlers:
                handler.check()

    def accept(self, stream: StreamTransport) -> None:
        self._exits[stream.service].accept(stream)

    def drain(self) -> None:
        for handler in self._handlers:
            handler.drain()

    def busy(self) -> bool:
        return any(handler.busy() for handler in self._handlers)

    def close(self) -> None:
        for handler in self._handlers:
            handler.close()
        for task in self._hub.tasks:
            task.cancel()


def _new_entrance(forward: Forward, hub: Hub, *, reads_stdin: bool) -> Entrance:
    if forward.address.kind == "stdio" and not reads_stdin:
        return StdoutEntrance(forward, hub)
    entrance_class = _ENTRANCES[forward.address.kind]
    return entrance_class(forward, hub)


def _new_exit(forward: Forward, hub: Hub) -> Exit:
    exit_class = _EXITS[forward.address.kind]
    return exit_class(forward, hub)
