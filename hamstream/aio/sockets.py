"""Dialling and listening."""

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

DIAL_TIME = 10.0
_LINGER = struct.Struct("HH" if sys.platform == "win32" else "ii")


class _Scratch(threading.local):
    """One read buffer for all sockets: each read is used up before the next."""

    def __init__(self) -> None:
        self.view = memoryview(bytearray(1 << 20))


scratch = _Scratch()


def describe(error: BaseException | None) -> str:
    if error is None:
        return "the far end hung up"
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno)
    return str(error) or ("timed out" if isinstance(error, TimeoutError) else type(error).__name__)


async def dial(address: Address, factory: Factory) -> asyncio.Transport:
    """Connect, resolving a name afresh each time."""
    loop = asyncio.get_running_loop()
    async with asyncio.timeout(DIAL_TIME):
        if address.kind == "tcp":
            return (await loop.create_connection(factory, address.place, address.number))[0]
        if address.kind == "unix":
            return (await loop.create_unix_connection(factory, address.place))[0]
        return await open_serial(address, factory)


class Listener:
    """A listening socket, which takes its file with it when it closes."""

    def __init__(self, server: asyncio.Server, address: Address) -> None:
        self._server = server
        self.sockets = tuple(server.sockets)
        self.address = (
            address._replace(number=self.sockets[0].getsockname()[1])
            if address.kind == "tcp"
            else address
        )
        self._file = os.stat(address.place) if address.kind == "unix" else None

    def close(self) -> None:
        self._server.close()
        with suppress(OSError):
            if self._file and os.path.samestat(self._file, os.stat(self.address.place)):
                os.unlink(self.address.place)
        self._file = None


async def listen(address: Address, factory: Factory, private: bool = False) -> Listener:
    loop = asyncio.get_running_loop()
    try:
        if address.kind == "tcp":
            server = await loop.create_server(factory, address.place, address.number, backlog=4096)
        else:
            server = await loop.create_unix_server(
                factory, sock=_bind_unix(address.place, private), backlog=4096
            )
    except OSError as error:
        raise OSError(error.errno, f"cannot listen on {address}: {describe(error)}") from None
    return Listener(server, address)


def _bind_unix(path: str, private: bool) -> socket.socket:
    # asyncio would take the path from a server that is still running there.
    with suppress(FileNotFoundError), socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        if stat.S_ISSOCK(os.lstat(path).st_mode) and probe.connect_ex(path) == errno.ECONNREFUSED:
            os.unlink(path)
    bound = socket.socket(socket.AF_UNIX)
    try:
        bound.bind(path)
        if private:
            os.chmod(path, 0o600)  # before it listens, so nobody gets in first
    except OSError:
        bound.close()
        raise
    return bound


def reset_on_close(transport: asyncio.BaseTransport, reset: bool) -> None:
    """Whether closing this socket, or the death of this process, sends a reset or a clean end."""
    if sock := transport.get_extra_info("socket"):
        with suppress(OSError, ValueError):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _LINGER.pack(reset, 0))
