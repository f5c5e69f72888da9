"""A UDP port that sends a backlog in one call where it can."""

import errno
import socket

import pytest

from hamstream.aio import udp
from hamstream.aio.address import parse_address
from tests.aio.rigs import receive_datagrams, udp_socket
from tests.support import noise_bytes

UNKNOWN_OPTION = 9999
# More than one run can hold, empty ones, runs too short to segment, and ones too large to.
SIZES = [300] * 50 + [0] * 20 + [1, 2] + [1500] * 17


def refuse_to_segment(*_):
    raise OSError(errno.EIO, "no checksum offload")


@pytest.mark.parametrize("option", [udp._UDP_SEGMENT, UNKNOWN_OPTION], ids=["known", "unknown"])
@pytest.mark.parametrize("is_refused", [False, True], ids=["allowed", "refused"])
async def test_a_backlog_keeps_its_boundaries_order_and_addresses(monkeypatch, option, is_refused):
    monkeypatch.setattr(udp, "_UDP_SEGMENT", option)
    if is_refused:
        monkeypatch.setattr(socket.socket, "sendmsg", refuse_to_segment)
    here = udp.Destination(parse_address("0"))
    await here.resolve()
    port = udp.Port(here, on_datagram=print, bind=True)
    sent = [noise_bytes(size, seed) for seed, size in enumerate(SIZES)]
    with udp_socket() as first, udp_socket() as second:
        for data in sent:
            port.send(data, first.getsockname())
        for data in reversed(sent):
            port.send(data, second.getsockname())
        port.close()
        assert receive_datagrams(first, at_least=len(sent), silence=0.01) == sent
        assert receive_datagrams(second, at_least=len(sent), silence=0.01) == sent[::-1]
