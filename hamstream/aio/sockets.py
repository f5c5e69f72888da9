"""Dials and listens on addresses, and holds what all users of sockets share."""

from __future__ import annotations

import asyncio
import errno
import os
import socket
import stat
import struct
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TypeAlias

from hamstream.aio.address import Address
from hamstream.aio.serial import open_serial

Factory: TypeAlias = Callable[[], asyncio.BaseProtocol]

# Time for a few lost SYNs or DNS queries. Left to itself, the system would try for minutes.
DIAL_TIMEOUT_SECONDS = 10.0
# As many connections as a process may have streams can arrive at once. asyncio's default is 100.
_BACKLOG = 4096
# Twice the body of the largest frame, so that a bulk transfer takes few reads.
_READ_BUFFER_BYTES = 1 << 20
_OWNER_ONLY = 0o600
# `struct linger`: whether to linger, and for how many seconds.
_LINGER = struct.Struct("HH" if sys.platform == "win32" else "ii")


class _SharedReadBuffer(threading.local):
    """One read buffer for all the sockets of a thread. Each read is used up before the next."""

    def __init__(self) -> None:
        self.view = memoryview(bytearray(_READ_BUFFER_BYTES))


scratch = _SharedReadBuffer()


def describe(error: BaseException | None) -> str:
    """Why a connection failed or ended, in words for a log. None is a clean end."""
    if error is None:
        return "the far end hung up"
    # The resolver's errors have negative numbers, which `strerror` does not know.
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno)
    if text := str(error):
        return text
    return "timed out" if isinstance(error, TimeoutError) else type(error).__name__


async def dial(
    address: Address, factory: Factory, *, seconds: float = DIAL_TIMEOUT_SECONDS
) -> asyncio.Transport:
    """Connect a socket or open a serial port. A name is resolved afresh each time."""
    loop = asyncio.get_running_loop()
    async with asyncio.timeout(seconds):
        if address.kind == "tcp":
            transport, _ = await loop.create_connection(factory, address.place, address.number)
        elif address.kind == "unix":
            transport, _ = await loop.create_unix_connection(factory, address.place)
        else:
            transport = await open_serial(address, factory)
        return transport


class Listener:
    """A listening socket. `address` has its real port. A Unix one removes its file on closing."""

    def __init__(self, server: asyncio.Server, address: Address) -> None:
        self._server = server
        self.sockets = tuple(server.sockets)
        self.address = address
        self._file_status: os.stat_result | None = None
        if address.kind == "tcp":
            self.address = address._replace(number=bound_port(self.sockets[0]))
        elif address.kind == "unix":
            self._file_status = os.stat(address.place)

    def close(self) -> None:
        self._server.close()
        if self._file_status:
            with suppress(OSError):
                # Another process may have taken the path since.
                if os.path.samestat(self._file_status, os.stat(self.address.place)):
                    os.unlink(self.address.place)
        self._file_status = None


def bound_port(bound: socket.socket) -> int:
    _host, port, *_ipv6_fields = bound.getsockname()
    return int(port)


async def listen(address: Address, factory: Factory, *, private: bool = False) -> Listener:
    """Listen on a TCP or Unix address. Only this user can open a `private` Unix socket."""
    loop = asyncio.get_running_loop()
    try:
        if address.kind == "tcp":
            server = await loop.create_server(
                factory, address.place, address.number, backlog=_BACKLOG
            )
        else:
            bound = _bind_unix(address.place, private=private)
            server = await loop.create_unix_server(factory, sock=bound, backlog=_BACKLOG)
    except OSError as error:
        raise OSError(error.errno, f"cannot listen on {address}: {describe(error)}") from None
    return Listener(server, address)


def _bind_unix(path: str, *, private: bool) -> socket.socket:
    """Bind it here, because asyncio would take the path from a server that is still running."""
    _remove_stale_socket(path)
    bound = socket.socket(socket.AF_UNIX)
    try:
        bound.bind(path)
        if private:
            os.chmod(path, _OWNER_ONLY)  # Before it listens, so that nobody gets in first.
    except OSError:
        bound.close()
        raise
    return bound


def _remove_stale_socket(path: str) -> None:
    """Remove what is at `path` if it is a socket on which nothing listens."""
    with suppress(FileNotFoundError), socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(0)  # A live server with a full backlog must not hold us up.
        is_socket = stat.S_ISSOCK(os.lstat(path).st_mode)
        if is_socket and probe.connect_ex(path) == errno.ECONNREFUSED:
            os.unlink(path)


def reset_on_close(
    transport: asyncio.BaseTransport,
    *,
    reset: bool,
) -> None:
    """Choose whether closing this socket, or the death of this process, resets the connection."""
    if sock := transport.get_extra_info("socket"):
        linger_seconds = 0  # To linger for no time at all is to reset.
        with suppress(OSError, ValueError):
            linger = _LINGER.pack(reset, linger_seconds)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
