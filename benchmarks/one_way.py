"""A one-way pair on emulated lines with no way back, in real time."""

import socket
import threading
import time
from contextlib import contextmanager, suppress
from queue import SimpleQueue
from random import Random
from statistics import median

from benchmarks.links import processes
from benchmarks.results import markdown, publish
from tests.link.lines import model
from tests.link.ptys import PtyLine
from tests.support import eventually, exchange, noise_bytes, read_all, serving

_BER = 1e-3
_DATAGRAM_SIZE = 40
_STREAM_SIZE = 10_000_000
# Longer than a group's parity takes to follow its last datagram.
_LAST_DATAGRAM_SECONDS = 4
# The radio's packets and losses, at 25 times its speed, so that 10 MB take four minutes. An
# emulated modem sends at most a packet in each tick, so it needs a deep buffer for late ticks.
_FAST_RATE = 600_000
_FAST_RADIO = model(
    "sik", baud=1_000_000, air=2_000_000, turns="duplex", buffer=1 << 20, back=0, ber=_BER
)


@contextmanager
def _pair(line, flags, *, listen, target):
    with PtyLine(line, seed=1) as emulated, processes() as started:
        near, far = emulated.addresses
        server = started.server(target, "--one-way", link=far)
        client = started.client(near, "--one-way", *flags.split(), listen=listen)
        eventually(lambda: server.stats()["links_up"])
        yield client


def datagrams(line, flags, *, count, per_second):
    """Return the share that arrived, and their median delay. None may be wrong, or come twice."""
    sent_times = {}
    delays = {}

    def send(port):
        with socket.socket(type=socket.SOCK_DGRAM) as source:
            for number in range(count):
                datagram = Random(number).randbytes(_DATAGRAM_SIZE)
                sent_times[datagram] = time.monotonic()
                source.sendto(datagram, ("127.0.0.1", port))
                time.sleep(1 / per_second)

    with socket.socket(type=socket.SOCK_DGRAM) as target:
        target.bind(("127.0.0.1", 0))
        target.settimeout(_LAST_DATAGRAM_SECONDS)
        address = f"udp:{target.getsockname()[1]}"
        with _pair(line, flags, listen="udp:0", target=address) as client, suppress(TimeoutError):
            threading.Thread(target=send, args=(client.port,), daemon=True).start()
            while True:
                datagram = target.recv(65535)
                assert datagram not in delays
                delays[datagram] = time.monotonic() - sent_times[datagram]
    return len(delays) / count, median(delays.values())


def stream(line, flags, *, size):
    """Return the stream's bytes a second. It must arrive whole."""
    received = SimpleQueue()
    with (
        serving(lambda far: received.put(read_all(far))) as port,
        _pair(line, flags, listen=0, target=port) as client,
    ):
        began = time.monotonic()
        exchange(client.port, noise_bytes(size), timeout=600)
        seconds = time.monotonic() - began
        assert received.get(timeout=30) == noise_bytes(size)
    return size / seconds


def one_way():
    rows = []
    for name, line, flags, per_second in [
        ("115,200 baud", model("uart", back=0, ber=_BER), "", 50),
        ("SiK", model("sik", back=0, ber=_BER), "--line-rate 24000", 20),
    ]:
        share, delay = datagrams(line, flags, count=1000, per_second=per_second)
        what = f"{name}: 1,000 datagrams of {_DATAGRAM_SIZE} bytes, {per_second} a second"
        rows.append([what, flags, f"{share:.1%} arrive; median delay {1000 * delay:.0f} ms"])

    flags = f"--redundancy 30% --line-rate {_FAST_RATE}"
    share = 8 * stream(_FAST_RADIO, flags, size=_STREAM_SIZE) / _FAST_RATE
    rows.append(["2% of 252-byte packets lost: 10 MB", flags, f"whole, at {share:.0%} of the line"])
    rows = [[what, flags and f"`{flags}`", figure] for what, flags, figure in rows]
    publish("one_way", markdown(["at a bit error rate of 1e-3", "flags", "measured"], rows))
