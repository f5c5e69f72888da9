"""A virtual serial port: a pseudo-terminal, with a symbolic link for programs to find it by.

A process that is killed leaves its link behind, and the next one must tell that from a link that
is still in use. So each process locks one byte of its pseudo-terminal, and the system drops the
lock when the process ends.

`fcntl`, `termios` and `tty` are imported where they are used, because Windows has none of them.
"""

from __future__ import annotations

import asyncio
import errno
import os
import string
from array import array
from contextlib import suppress

from hamstream.aio.sockets import describe

# Linux's terminal layer hands over no more than this in one read.
_READ_BYTES = 4096
# Little is kept here while no program reads, so that the wait is felt at the far end.
_HIGH_WATER_BYTES = 4096
# What a terminal holds for its reader. More would wait where it cannot be counted.
UNREAD_LIMIT_BYTES = 4095
# Any byte would do that no other program locks. This is "ham" in ASCII.
_LOCKED_BYTE_OFFSET = 0x68616D


class PtyTransport(asyncio.Transport):
    """The master side of a pseudo-terminal. It is not read until `resume_reading` is called.

    It keeps the programs' side open too, so that they can come and go.
    """

    def __init__(self, path: str, protocol: asyncio.Protocol) -> None:
        import tty

        super().__init__()
        self._path = path
        self._protocol = protocol
        self._loop = asyncio.get_running_loop()
        self._unwritten = bytearray()
        self._writing_paused = False
        self._closed = False
        self._master, self._slave = os.openpty()
        try:
            tty.setraw(self._slave)
            os.set_blocking(self._master, False)
            self._device = os.ttyname(self._slave)
            _remove_stale_link(path, self._device)
            _lock(self._slave)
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
            self._protocol.data_received(os.read(self._master, _READ_BYTES))

    def write(self, data: bytes | bytearray | memoryview) -> None:
        self._unwritten += data
        self._write_what_fits()

    def _write_what_fits(self) -> None:
        with suppress(OSError):
            written = os.write(self._master, self._unwritten)
            del self._unwritten[:written]
        if self._unwritten:
            self._loop.add_writer(self._master, self._write_what_fits)
        else:
            self._loop.remove_writer(self._master)
        is_full = len(self._unwritten) > _HIGH_WATER_BYTES
        if is_full and not self._writing_paused:
            self._writing_paused = True
            self._protocol.pause_writing()
        elif self._writing_paused and not is_full:
            self._writing_paused = False
            self._protocol.resume_writing()

    def unread_size(self) -> int:
        """How many of the bytes that were written no program has read."""
        import fcntl
        import termios

        count = array("i", [0])
        fcntl.ioctl(self._slave, termios.FIONREAD, count)
        return count[0]

    def discard_unread(self) -> None:
        import termios

        termios.tcflush(self._slave, termios.TCIFLUSH)

    def get_write_buffer_size(self) -> int:
        return len(self._unwritten)

    def is_closing(self) -> bool:
        return self._closed

    def close(self) -> None:
        if self._closed:
            return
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


def _lock(descriptor: int) -> None:
    """Mark a pseudo-terminal as in use, or raise OSError if another process has done so.

    Programs claim a port with flock, which this kind of lock does not hinder.
    """
    import fcntl

    length = 1
    fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, length, _LOCKED_BYTE_OFFSET)


def _remove_stale_link(path: str, own_device: str) -> None:
    """Remove the link that a killed process left. Anything else at `path` stays."""
    if not os.path.islink(path):
        return
    target = os.readlink(path)
    is_pseudo_terminal = target.rstrip(string.digits) == own_device.rstrip(string.digits)
    if not is_pseudo_terminal:
        return
    # If the system has given us the same device, its last owner has certainly gone.
    if target != own_device and _is_locked(target):
        raise OSError(errno.EADDRINUSE, path)
    os.unlink(path)


def _is_locked(device: str) -> bool:
    try:
        descriptor = os.open(device, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
    except (FileNotFoundError, PermissionError):
        return False
    try:
        _lock(descriptor)
    except OSError:
        return True
    finally:
        os.close(descriptor)
    return False
