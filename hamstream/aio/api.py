"""asyncio's stream interface, over a protected link."""

from __future__ import annotations

import asyncio
import os
import socket
from collections.abc import Awaitable, Callable, Iterable
from ssl import SSLContext
from time import monotonic
from typing import Self

from hamstream.aio.address import Address, parse_address, parse_networks, tcp_address
from hamstream.aio.client import ClientLink
from hamstream.aio.keys import load_key
from hamstream.aio.log import Log
from hamstream.aio.server import LinkServer
from hamstream.errors import LinkError, adopt
from hamstream.link import Endpoint, LinkOptions, Service, check_name, parse_escape

_Handler = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None] | None]
_links: set[ClientLink] = set()  # the loop holds tasks only weakly


def _address(host: str | None, port: int | None) -> Address:
    return parse_address(host or "") if port is None else tcp_address(host, port)


def _tls(key_file: str | os.PathLike[str] | None, is_server: bool) -> SSLContext | None:
    return None if key_file is None else load_key(key_file, is_server)


async def open_connection(
    host: str | None = None,
    port: int | None = None,
    *,
    limit: int = 2**16,
    r: int | None = None,
    extended: bool = True,
    key_file: str | os.PathLike[str] | None = None,
    resume_timeout: float = 120.0,
    service: str = "",
    half_duplex: bool = False,
    line_rate: float | None = None,
    escape: str | Iterable[int] = (),
    keepalive: float = 3.0,
) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    """As `asyncio.open_connection`, to `start_server` or `hamstream proxy server`.

    Without `port`, `host` is any address that `--link` takes. `r` fixes the code; by default it
    follows the error rate. `service` names a target of the server's. The keywords after it are
    the proxy's flags, in bits a second and seconds.

    Await `writer.wait_closed()` before the program ends.
    """
    options = LinkOptions(
        r,
        extended,
        resume_timeout=resume_timeout,
        tls=_tls(key_file, is_server=False),
        half_duplex=half_duplex,
        line_rate=line_rate,
        escape=parse_escape(escape),
        keepalive=keepalive,
    )
    wanted = Service(check_name(service))
    link = ClientLink(_address(host, port), Endpoint(options), Log())
    _links.add(link)
    link.task.add_done_callback(lambda _: _links.discard(link))
    try:
        await link.ready()
        reader = asyncio.StreamReader(limit)
        protocol, transport = asyncio.StreamReaderProtocol(reader), link.open(wanted)
        transport.start(protocol)
    except BaseException:
        link.close()
        raise
    link.retire()
    return reader, asyncio.StreamWriter(transport, protocol, reader, asyncio.get_running_loop())


async def start_server(
    client_connected_cb: _Handler,
    host: str | None = None,
    port: int | None = None,
    *,
    limit: int = 2**16,
    r: int | None = None,
    extended: bool = True,
    key_file: str | os.PathLike[str] | None = None,
    resume_timeout: float = 120.0,
    allow: Iterable[str] = (),
    service: str = "",
    half_duplex: bool = False,
    line_rate: float | None = None,
    escape: str | Iterable[int] = (),
    keepalive: float = 3.0,
) -> Server:
    """As `asyncio.start_server`, but on loopback unless `host` says otherwise.

    `allow` lists the networks that may connect, such as "192.0.2.0/24". `service` is the name
    that clients must ask for.
    """
    options = LinkOptions(
        r,
        extended,
        resume_timeout=resume_timeout,
        tls=_tls(key_file, is_server=True),
        half_duplex=half_duplex,
        line_rate=line_rate,
        escape=parse_escape(escape),
        keepalive=keepalive,
    )
    links = LinkServer(
        _address(host, port),
        Endpoint(options, [Service(check_name(service))]),
        lambda transport: transport.start(
            asyncio.StreamReaderProtocol(
                asyncio.StreamReader(limit), _resetting(client_connected_cb)
            )
        ),
        parse_networks([allow] if isinstance(allow, str) else allow),
    )
    try:
        await links.start()
    except OSError as error:
        raise adopt(LinkError, error) from None
    return Server(links)


def _resetting(handler: _Handler) -> _Handler:
    """asyncio closes the connection of a failed handler, which looks like a whole reply."""

    async def finish(work: Awaitable[None], writer: asyncio.StreamWriter) -> None:
        try:
            await work
        except BaseException:
            if not writer.is_closing():
                writer.transport.abort()
            raise

    def begin(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> Awaitable[None] | None:
        work = handler(reader, writer)
        return finish(work, writer) if asyncio.iscoroutine(work) else None

    return begin


class Server:
    """What `start_server` returns. It is used like `asyncio.Server`."""

    def __init__(self, links: LinkServer) -> None:
        self._links = links
        self._closing: asyncio.Task[None] | None = None
        self._closed = asyncio.Event()

    @property
    def sockets(self) -> tuple[socket.socket, ...]:
        """The listening sockets; none on a serial port."""
        return self._links.listener.sockets if self._links.listener and self.is_serving() else ()

    def is_serving(self) -> bool:
        return self._closing is None

    def close(self) -> None:
        """Take no new connections. Open ones carry on."""
        if self._closing is None:
            self._links.drain()
            self._closing = asyncio.create_task(self._close_when_idle())

    async def wait_closed(self) -> None:
        """Wait until the server is closed and its connections are too."""
        await self._closed.wait()

    async def serve_forever(self) -> None:
        """Serve until closed or cancelled."""
        async with self:
            await self.wait_closed()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        """Close, wait for connections that are closing to deliver, and reset the rest."""
        self.close()
        try:
            await asyncio.sleep(0)
            if exception[0] is None:
                await self._flushed()
        finally:
            self._end()

    async def _flushed(self) -> None:
        sessions = self._links.table.by_client.values()
        deadline = monotonic() + self._links.table.endpoint.options.resume_timeout
        while monotonic() < deadline and any(
            stream.ending and not stream.delivered
            for session in sessions
            for stream in session.mux.streams.values()
        ):
            await asyncio.sleep(0.01)

    async def _close_when_idle(self) -> None:
        try:
            while self._links.table.endpoint.streams_open:
                await asyncio.sleep(0.01)
        finally:
            self._end()

    def _end(self) -> None:
        self._links.close()
        self._closed.set()
