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
from hamstream.aio.transport import StreamTransport
from hamstream.errors import LinkError, adopt
from hamstream.link import Endpoint, LinkOptions, Service, check_name, parse_escape

_Handler = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None] | None]

# asyncio's own default for the buffer of a StreamReader.
_DEFAULT_LIMIT = 2**16
# No event says that a server's last stream is done, so closing looks this often.
_CLOSE_POLL_SECONDS = 0.01

# The loop holds tasks only weakly, so each link is kept here until its task has ended.
_running_links: set[ClientLink] = set()


async def open_connection(
    host: str | None = None,
    port: int | None = None,
    *,
    limit: int = _DEFAULT_LIMIT,
    r: int | None = None,
    extended: bool = True,
    key_file: str | os.PathLike[str] | None = None,
    resume_timeout: float = 120.0,
    service: str = "",
    half_duplex: bool = False,
    line_rate: float | None = None,
    escape: str | Iterable[int] = (),
    keepalive: float = 3.0,
    compress: bool = False,
    duty_cycle: float | None = None,
) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    """As `asyncio.open_connection`, to `start_server` or `hamstream proxy server`.

    Without `port`, `host` is any address that `--link` takes. `r` fixes the code; by default it
    follows the error rate. `service` names a target of the server's. The keywords after it are
    the proxy's flags, in bits a second and seconds; `duty_cycle` is a share, such as 0.01.

    Await `writer.wait_closed()` before the program ends.
    """
    options = LinkOptions(
        r=r,
        extended=extended,
        resume_timeout=resume_timeout,
        tls=_tls_context(key_file, is_server=False),
        half_duplex=half_duplex,
        line_rate=line_rate,
        escape=parse_escape(escape),
        keepalive=keepalive,
        compress=compress,
        duty_cycle=duty_cycle,
    )
    wanted = Service(check_name(service))
    link = ClientLink(_link_address(host, port), Endpoint(options), Log())
    _running_links.add(link)
    link.task.add_done_callback(lambda _: _running_links.discard(link))
    try:
        await link.wait_until_up()
        reader = asyncio.StreamReader(limit)
        protocol = asyncio.StreamReaderProtocol(reader)
        transport = link.open(wanted)
        transport.start(protocol)
    except BaseException:
        link.close()
        raise
    link.close_when_idle()
    writer = asyncio.StreamWriter(transport, protocol, reader, asyncio.get_running_loop())
    return reader, writer


async def start_server(
    client_connected_cb: _Handler,
    host: str | None = None,
    port: int | None = None,
    *,
    limit: int = _DEFAULT_LIMIT,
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
    compress: bool = False,
    duty_cycle: float | None = None,
) -> Server:
    """As `asyncio.start_server`, but on loopback unless `host` says otherwise.

    `allow` lists the networks that may connect, such as "192.0.2.0/24". `service` is the name
    that clients must ask for.
    """

    def accept(transport: StreamTransport) -> None:
        reader = asyncio.StreamReader(limit)
        handler = _reset_on_failure(client_connected_cb)
        transport.start(asyncio.StreamReaderProtocol(reader, handler))

    options = LinkOptions(
        r=r,
        extended=extended,
        resume_timeout=resume_timeout,
        tls=_tls_context(key_file, is_server=True),
        half_duplex=half_duplex,
        line_rate=line_rate,
        escape=parse_escape(escape),
        keepalive=keepalive,
        compress=compress,
        duty_cycle=duty_cycle,
    )
    address = _link_address(host, port)
    endpoint = Endpoint(options, offered=[Service(check_name(service))])
    networks = parse_networks([allow] if isinstance(allow, str) else allow)
    links = LinkServer(address, endpoint, accept, allow=networks)
    try:
        await links.start()
    except OSError as error:
        raise adopt(LinkError, error) from None
    return Server(links)


def _link_address(host: str | None, port: int | None) -> Address:
    if port is None:
        return parse_address(host or "")
    return tcp_address(host, port)


def _tls_context(key_file: str | os.PathLike[str] | None, *, is_server: bool) -> SSLContext | None:
    if key_file is None:
        return None
    return load_key(key_file, is_server=is_server)


def _reset_on_failure(handler: _Handler) -> _Handler:
    """Wrap a handler so that its connection is reset if it raises.

    asyncio would close the connection, and the peer would take half a reply for a whole one. Only
    a coroutine needs this: the transport does the same for a plain function.
    """

    async def supervise(work: Awaitable[None], writer: asyncio.StreamWriter) -> None:
        try:
            await work
        except BaseException:
            if not writer.is_closing():
                writer.transport.abort()
            raise

    def begin(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> Awaitable[None] | None:
        work = handler(reader, writer)
        return supervise(work, writer) if asyncio.iscoroutine(work) else None

    return begin


class Server:
    """What `start_server` returns. It is used like `asyncio.Server`."""

    def __init__(self, links: LinkServer) -> None:
        self._links = links
        self._closing_task: asyncio.Task[None] | None = None
        self._closed = asyncio.Event()

    @property
    def sockets(self) -> tuple[socket.socket, ...]:
        """The listening sockets; none on a serial port."""
        if self._links.listener and self.is_serving():
            return self._links.listener.sockets
        return ()

    def is_serving(self) -> bool:
        return self._closing_task is None

    def close(self) -> None:
        """Take no new connections. Open ones carry on."""
        if self._closing_task is None:
            self._links.drain()
            self._closing_task = asyncio.create_task(self._close_when_idle())

    async def wait_closed(self) -> None:
        """Wait until the server is closed and its connections are too."""
        await self._closed.wait()

    async def serve_forever(self) -> None:
        """Serve until closed or cancelled."""
        async with self:
            await self.wait_closed()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, exception_type: object, *details: object) -> None:
        """Close, wait for connections that are closing to deliver, and reset the rest."""
        self.close()
        try:
            await asyncio.sleep(0)  # Handlers that are ready to run may yet close theirs.
            if exception_type is None:
                await self._wait_for_delivery()
        finally:
            self._close_now()

    async def _wait_for_delivery(self) -> None:
        deadline = monotonic() + self._links.longest_silence()
        while monotonic() < deadline and self._links.has_undelivered_ends():
            await asyncio.sleep(_CLOSE_POLL_SECONDS)

    async def _close_when_idle(self) -> None:
        try:
            while self._links.endpoint.streams_open:
                await asyncio.sleep(_CLOSE_POLL_SECONDS)
        finally:
            self._close_now()

    def _close_now(self) -> None:
        self._links.close()
        self._closed.set()
