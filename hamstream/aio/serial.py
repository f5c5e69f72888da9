"""Opens serial ports."""

from __future__ import annotations

import asyncio
import struct
import sys
from collections.abc import Callable
from typing import cast

from hamstream.aio.address import Address
from hamstream.aio.log import logger

# Linux's struct serial_rs485 and its requests. serialx has no call for them.
_RS485 = struct.Struct("I28s")
_TIOCGRS485, _TIOCSRS485 = 0x542E, 0x542F
_ENABLED, _RTS_ON_SEND, _RTS_AFTER_SEND = 1, 2, 4


async def open_serial(
    address: Address, factory: Callable[[], asyncio.BaseProtocol]
) -> asyncio.Transport:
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
    except Exception as error:  # termios and the port drivers each have errors of their own
        raise OSError(f"it does not open as a serial port: {error}") from error
    if settings.rs485 and not _enable_rs485(transport.serial.fileno):
        logger.warning(
            "%s: its driver has no RS-485 mode, so rs485=1 does nothing. An adapter that switches "
            "direction by itself needs none",
            address,
        )
    return transport


def _enable_rs485(fileno: Callable[[], int]) -> bool:
    """Have the kernel raise RTS while it sends: a program could not time that well enough."""
    if sys.platform != "linux":
        return False
    import fcntl

    try:
        flags, delays = _RS485.unpack(fcntl.ioctl(fileno(), _TIOCGRS485, bytes(_RS485.size)))
        if not flags & (_RTS_ON_SEND | _RTS_AFTER_SEND):  # a board may have chosen the polarity
            flags |= _RTS_ON_SEND
        fcntl.ioctl(fileno(), _TIOCSRS485, _RS485.pack(flags | _ENABLED, delays))
    except (OSError, ValueError):
        return False
    return True
