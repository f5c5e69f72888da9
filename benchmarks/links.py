"""The proxy pair beside socat, kcptun and gensio, through real sockets."""

import asyncio
import json
import resource
import subprocess
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from math import log2
from statistics import median

from benchmarks.results import markdown, peer, plot, publish
from hamstream_service.planner import plan_link
from tests.support import (
    MIB,
    Processes,
    connect,
    eventually,
    free_port,
    noise_bytes,
    serving,
)


@contextmanager
def processes():
    with tempfile.TemporaryDirectory() as folder, Processes(folder) as started:
        yield started


def socat(started, target):
    port = free_port()
    started.spawn(peer("socat"), f"TCP-LISTEN:{port},bind=127.0.0.1,fork", target, port=port)
    return port


def _socats(started, target):
    return socat(started, f"TCP:127.0.0.1:{socat(started, f'TCP:127.0.0.1:{target}')}")


def _kcptun(started, target):
    link = free_port()
    port = free_port()
    tuned = [
        "--crypt",
        "none",
        "--nocomp",
        "--mode",
        "fast3",
        "--sndwnd",
        "2048",
        "--rcvwnd",
        "2048",
        "--quiet",
    ]
    started.spawn(
        peer("kcptun-server"),
        "-l",
        f"127.0.0.1:{link}",
        "-t",
        f"127.0.0.1:{target}",
        *tuned,
        port=link,
    )
    started.spawn(
        peer("kcptun-client"),
        "-l",
        f"127.0.0.1:{port}",
        "-r",
        f"127.0.0.1:{link}",
        *tuned,
        port=port,
    )
    return port


def hamstream_pair(started, target):
    return started.client(started.server(target).port).port


def iperf(port, *flags):
    command = [peer("iperf3"), "-c", "127.0.0.1", "-p", port, "-J", *flags]
    return json.loads(subprocess.check_output(list(map(str, command)), timeout=120))["end"]


def speed(port):
    """In MB/s."""
    return iperf(port, "-t", 2)["sum_received"]["bits_per_second"] / 8e6


def iperf_server(started):
    port = free_port()
    started.spawn(peer("iperf3"), "-s", "-B", "127.0.0.1", "-p", port, port=port)
    return port


def round_trip(port, count=2000):
    times = []
    with connect(port) as connection:
        for _ in range(count):
            began = time.perf_counter()
            connection.sendall(bytes(64))
            assert len(connection.recv(64)) == 64
            times.append(time.perf_counter() - began)
    return median(times) * 1e6


def loopback():
    relays = {"hamstream": hamstream_pair, "two socat relays": _socats, "kcptun, tuned": _kcptun}
    with processes() as started:
        echo = socat(started, "PIPE")
        ports = {
            name: (relay(started, iperf_server(started)), relay(started, echo))
            for name, relay in relays.items()
        }
        speeds = [{name: speed(ports[name][0]) for name in relays} for _ in range(7)]
        trips = [{name: round_trip(ports[name][1], 500) for name in relays} for _ in range(25)]
    bulk, trip = (
        {name: median(each[name] for each in rounds) for name in relays}
        for rounds in (speeds, trips)
    )
    ratios = [each["hamstream"] / each["two socat relays"] for each in (bulk, trip)]
    rows = [
        [
            "bulk TCP (iperf3)",
            *(f"{bulk[name]:.0f} MB/s" for name in relays),
            f"{ratios[0]:.1f} times as fast",
        ],
        [
            "64-byte round trip",
            *(f"{trip[name]:.0f} µs" for name in relays),
            f"{ratios[1]:.1f} times as long",
        ],
    ]
    publish("loopback", markdown(["work", *relays, "beside socat"], rows))


def goodput_through(tunnel, faults, seconds=8):
    """The share of a 1 Mbit/s line that reaches the far application, once it has settled."""
    data = noise_bytes(2 * MIB)
    received = bytearray()

    def sink(connection):
        while chunk := connection.recv(65536):
            received.extend(chunk)

    def send():
        with suppress(OSError):
            connection.sendall(data)

    with serving(sink) as target, processes() as started:
        port = tunnel(started, target, ["--rate", "1Mbit", "--latency", "10ms", *faults])
        with connect(port) as connection:
            threading.Thread(target=send, daemon=True).start()
            time.sleep(2)
            before = len(received)
            began = time.monotonic()
            time.sleep(seconds)
            share = (len(received) - before) / (time.monotonic() - began) / 125_000
    return share if data.startswith(received) else None


def hamstream_line(started, target, faults):
    return started.chain(target, *faults)[0].port


def _gensio_line(started, target, faults):
    link = free_port()
    port = free_port()
    stack = "relpkt,msgdelim,tcp(nodelay),127.0.0.1"
    started.spawn(
        peer("gensiot"), "-i", f"tcp,127.0.0.1,{target}", "-a", f"{stack},{link}", port=link
    )
    noise = started.noise(link, *faults)
    started.spawn(
        peer("gensiot"), "-i", f"{stack},{noise.port}", "-a", f"tcp,127.0.0.1,{port}", port=port
    )
    return port


_RATES = (1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 2e-2)
_LINES = {
    "clean": [],
    **{ber: ["--ber", str(ber)] for ber in _RATES},
    "1 to 252 bytes lost every 20 kB": ["--lose", "5e-5", "--run", "252"],
    "1 to 252 bytes added every 20 kB": ["--insert", "5e-5", "--run", "252"],
}


def _shannon(ber):
    """The capacity of a binary symmetric channel."""
    return 1 + ber * log2(ber) + (1 - ber) * log2(1 - ber)


def _resend_only(ber, overhead=8):
    """Selective repeat at the best frame size, with free acks that are never lost."""
    return max(
        size / (size + overhead) * (1 - ber) ** (8 * (size + overhead)) for size in range(1, 2000)
    )


def goodput():
    rows = []
    measured = []
    for line, faults in _LINES.items():
        ours, theirs = (
            goodput_through(tunnel, faults) for tunnel in (hamstream_line, _gensio_line)
        )
        assert ours is not None, "hamstream delivered wrong bytes"
        name = line
        planned = ""
        if line in _RATES:
            measured.append((line, ours))
            name = f"bit error rate {line:.0e}"
            planned = (
                f"{plan_link(r=None, extended=True, bits_per_second=1e6, ber=line).goodput:.1%}"
            )
        gensio = "wrong bytes" if theirs is None else f"{theirs:.1%}"
        rows.append([name, f"{ours:.1%}", planned, gensio])
    fine = [1e-5 * 2000 ** (step / 60) for step in range(61)]
    limits = {"Shannon limit": _shannon, "ideal resend-only": _resend_only}
    models = {name: [(ber, limit(ber)) for ber in fine] for name, limit in limits.items()}
    plot("goodput", {"hamstream, measured": measured}, "goodput, of the line rate", models)
    publish("goodput", markdown(["line", "hamstream", "`plan` predicts", "gensio relpkt"], rows))


async def _many(port, count):
    async def one():
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        await everyone.wait()
        for _ in range(10):
            writer.write(bytes(10_000))
            await reader.readexactly(10_000)
        writer.close()

    everyone = asyncio.Barrier(count)
    await asyncio.gather(*(one() for _ in range(count)))


def streams():
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 8192), hard))
    rows = []
    for count in (100, 1000):
        with serving() as target, processes() as started:
            server = started.server(target)
            client = started.client(server.port)
            began = time.perf_counter()
            asyncio.run(_many(client.port, count))
            rows.append(
                [
                    f"{count:,}",
                    f"{time.perf_counter() - began:.1f} s",
                    *(f"{end.memory() / MIB:.0f} MiB" for end in (client, server)),
                ]
            )
    publish(
        "streams",
        markdown(
            ["streams, each echoing 100 kB", "time", "client's peak memory", "server's"], rows
        ),
    )


def _datagrams(loss, rate, protected, seconds=10):
    """Loss left, datagrams a second delivered, and extra bytes on the link in both directions."""
    with processes() as started:
        target = iperf_server(started)
        front = free_port()
        started.noise(target, listen=front)  # iperf3's control connection is TCP, on the same port
        server = started.server(target, "--udp") if protected else None
        noise = (
            started.noise(server.port if server else target, "--udp", listen=0 if server else front)
            if loss is not None
            else None
        )
        client = started.client((noise or server).port, "--udp", listen=front) if server else None

        def spoil():  # iperf3 gives up if its one opening datagram is lost
            eventually(lambda: noise.stats()["packets_up"] > 10)
            noise.set(drop=loss)

        if noise:
            threading.Thread(target=spoil).start()
        end = iperf(front, "-u", "-l", 1200, "-b", rate * 9600, "-t", seconds, "-w", "2M")["sum"]
        extra = (
            sum(each.stats()["wire_bytes_sent"] for each in (client, server))
            / client.stats()["bytes_sent"]
            - 1
            if server
            else 0
        )
    # iperf3 counts a rebuilt datagram as out of order, not as lost.
    return end["lost_percent"] / 100, (end["packets"] - end["lost_packets"]) / end["seconds"], extra


def datagrams():
    rows = []
    for loss in (0, 0.05, 0.10):
        (left, _, extra), (bare, _, _) = (
            _datagrams(loss, 2000, protected) for protected in (True, False)
        )
        rows.append([f"{loss:.0%}", f"{bare:.2%}", f"{left:.3%}", f"{extra:.1%}"])
    left, rate, _ = _datagrams(None, 16_000, protected=True, seconds=5)
    table = markdown(["random loss", "lost without hamstream", "lost with it", "extra bytes"], rows)
    publish(
        "datagrams",
        f"{table}\n\nOffered 16,000 datagrams a second, the pair delivered {rate:,.0f} and lost "
        f"{left:.2%}.",
    )
