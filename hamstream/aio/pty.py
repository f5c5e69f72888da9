"""A virtual serial port: a pseudo-terminal, with a symbolic link for programs to find it by."""

from __future__ import annotations

import asyncio
import errno
import os
from contextlib import suppress

from hamstream.aio.sockets import describe

_READ = 4096
_HIGH_WATER = 4096
_MARK = 0x68616D  # the offset of the byte that is locked


class PtyTransport(asyncio.Transport):
    """It keeps the programs' side open too, so that they can come and go."""

    def __init__(self, path: str, protocol: asyncio.Protocol) -> None:
        import fcntl
        import tty

        super().__init__()
        self._path, self._protocol, self._loop = path, protocol, asyncio.get_running_loop()
        self._unwritten = bytearray()
        self._full = self._closed = False
        self._master, self._slave = os.openpty()
        try:
            tty.setraw(self._slave)
            os.set_blocking(self._master, False)
            self._device = os.ttyname(self._slave)
            _clear_stale_link(path, self._device)
            # Marks it as in use. Programs claim a port with flock, which this does not hinder.
            fcntl.lockf(self._slave, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, _MARK)
            os.symlink(self._device, path)
        except OSError as error:
            self._close_descriptors()
            raise OSError(error.errno, f"cannot listen on pty:{path}: {describe(error)}") from None
        protocol.connection_made(self)

    def pause_reading(self) -> None:
        if not self._closed:
            self._loop.remove_reader(self._master)

    def resume_reading(self) -> None:
        if not self._closed:
            self._loop.add_reader(self._master, self._read)

    def _read(self) -> None:
        with suppress(OSError):
            self._protocol.data_received(os.read(self._master, _READ))

    def write(self, data: bytes | bytearray | memoryview) -> None:
        self._unwritten += data
        self._write()

    def _write(self) -> None:
        with suppress(OSError):
            del self._unwritten[: os.write(self._master, self._unwritten)]
        if self._unwritten:
            self._loop.add_writer(self._master, self._write)
        else:
            self._loop.remove_writer(self._master)
        if self._full != (len(self._unwritten) > _HIGH_WATER):
            self._full = not self._full
            (self._protocol.pause_writing if self._full else self._protocol.resume_writing)()

    def get_write_buffer_size(self) -> int:
        return len(self._unwritten)

    def is_closing(self) -> bool:
        return self._closed

    def close(self) -> None:
        if not self._closed:
            self._loop.remove_reader(self._master)
            self._loop.remove_writer(self._master)
            self._closed = True
            with suppress(OSError):
                if os.readlink(self._path) == self._device:
                    os.unlink(self._path)
            self._close_descriptors()
            self._loop.call_soon(self._protocol.connection_lost, None)

    def _close_descriptors(self) -> None:
        os.close(self._master)
        os.close(self._slave)


def _clear_stale_link(path: str, device: str) -> None:
    """Remove the link that a killed process left. Anything else at `path` stays."""
    import fcntl

    if not os.path.islink(path):
        return
    target = os.readlink(path)
    if target.rstrip("0123456789") != device.rstrip("0123456789"):
        return
    if target != device:
        with suppress(FileNotFoundError, PermissionError):
            other = os.open(target, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
            try:
                fcntl.lockf(other, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, _MARK)
            except OSError:
                raise OSError(errno.EADDRINUSE, path) from None
            finally:
                os.close(other)
    os.unlink(path)
