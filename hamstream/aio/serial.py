"""Opens serial ports."""

from __future__ import annotations

import asyncio
import struct
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import cast

from hamstream.aio.address import Address
from hamstream.aio.log import logger

# serialx has no call for RS-485 mode, so these come from Linux's headers. Of `struct serial_rs485`
# only the first field, the flags, is changed.
_SERIAL_RS485 = struct.Struct("I28s")
_TIOCGRS485 = 0x542E
_TIOCSRS485 = 0x542F
_RS485_ENABLED = 1 << 0
_RS485_RTS_ON_SEND = 1 << 1
_RS485_RTS_AFTER_SEND = 1 << 2


async def open_serial(
    address: Address, factory: Callable[[], asyncio.BaseProtocol]
) -> asyncio.Transport:
    """Open the port for a protocol from `factory`. Every failure is an OSError."""
    import serialx

    settings = address.serial
    try:
        transport, _ = await serialx.create_serial_connection(
            asyncio.get_running_loop(),
            cast(Callable[[], asyncio.Protocol], factory),
            address.place,
            address.number,
            parity=serialx.Parity[settings.parity.upper()],
            stopbits=serialx.StopBits(settings.stopbits),
            rtscts=settings.rtscts,
        )
    except OSError:
        raise
    except Exception as error:  # termios and the port drivers each have errors of their own.
        raise OSError(f"it does not open as a serial port: {error}") from error
    if settings.rs485 and not _enable_rs485(transport.serial.fileno):
        logger.warning(
            "%s: its driver has no RS-485 mode, so rs485=1 does nothing. An adapter that switches "
            "direction by itself needs none",
            address,
        )
    return transport


def unsent_size(transport: asyncio.Transport) -> int:
    """How much a transport has yet to send. For a serial port, what the system holds counts too."""
    size = transport.get_write_buffer_size()
    if port := getattr(transport, "serial", None):
        with suppress(OSError, NotImplementedError):
            size += port.num_unwritten_bytes()
    return size


def _enable_rs485(fileno: Callable[[], int]) -> bool:
    """Have the kernel raise RTS while it sends, and say whether it will.

    A program could not time that well enough.
    """
    if sys.platform != "linux":
        return False
    import fcntl

    try:
        current = fcntl.ioctl(fileno(), _TIOCGRS485, bytes(_SERIAL_RS485.size))
        flags, other_fields = _SERIAL_RS485.unpack(current)
        board_chose_polarity = flags & (_RS485_RTS_ON_SEND | _RS485_RTS_AFTER_SEND)
        if not board_chose_polarity:
            flags |= _RS485_RTS_ON_SEND
        flags |= _RS485_ENABLED
        fcntl.ioctl(fileno(), _TIOCSRS485, _SERIAL_RS485.pack(flags, other_fields))
    except (OSError, ValueError):
        return False
    return True
