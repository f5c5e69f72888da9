"""The proxy pair beside socat, kcptun and gensio, through real sockets."""

import asyncio
import json
import resource
import subprocess
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from statistics import median

from benchmarks.results import markdown, peer, plot, publish, verdict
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
    link, port = free_port(), free_port()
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


def _pair(started, target):
    return started.client(started.server(target).port).port


def iperf(port, *flags):
    command = [peer("iperf3"), "-c", "127.0.0.1", "-p", port, "-J", *flags]
    return json.loads(subprocess.check_output(list(map(str, command)), timeout=120))["end"]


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
    relays = {"hamstream": _pair, "two socat relays": _socats, "kcptun, tuned": _kcptun}
    with processes() as started:
        echo = socat(started, "PIPE")
        ports = {
            name: (relay(started, iperf_server(started)), relay(started, echo))
            for name, relay in relays.items()
        }
        rounds = [
            {
                name: (
                    iperf(bulk, "-t", 3)["sum_received"]["bits_per_second"] / 8e6,
                    round_trip(ping),
                )
                for name, (bulk, ping) in ports.items()
            }
            for _ in range(3)
        ]
    bulk, trip = (
        {name: median(each[name][i] for each in rounds) for name in relays} for i in (0, 1)
    )
    ratios = [each["hamstream"] / each["two socat relays"] for each in (bulk, trip)]
    rows = [
        [
            "bulk TCP (iperf3)",
            *(f"{bulk[name]:.0f} MB/s" for name in relays),
            f"at least socat's: {ratios[0]:.2f}x, {verdict(ratios[0] >= 1)}",
        ],
        [
            "64-byte round trip",
            *(f"{trip[name]:.0f} µs" for name in relays),
            f"2.5x socat's at most: {ratios[1]:.1f}x, {verdict(ratios[1] <= 2.5)}",
        ],
    ]
    publish("loopback", markdown(["work", *relays, "target"], rows))


def _goodput(tunnel, faults, seconds=8):
    """The share of a 1 Mbit/s line that reaches the far application, after a second to settle."""
    data, received = noise_bytes(2 * MIB), bytearray()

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
            time.sleep(1)
            before, began = len(received), time.monotonic()
            time.sleep(seconds)
            share = (len(received) - before) / (time.monotonic() - began) / 125_000
    return share if data.startswith(received) else None


def _hamstream_line(started, target, faults):
    return started.chain(target, *faults)[0].port


def _gensio_line(started, target, faults):
    link, port = free_port(), free_port()
    stack = "relpkt,msgdelim,tcp(nodelay),127.0.0.1"
    started.spawn(
        peer("gensiot"), "-i", f"tcp,127.0.0.1,{target}", "-a", f"{stack},{link}", port=link
    )
    noise = started.noise(link, *faults)
    started.spawn(
        peer("gensiot"), "-i", f"{stack},{noise.port}", "-a", f"tcp,127.0.0.1,{port}", port=port
    )
    return port


_LINES = [
    ("clean", [], 0.92),
    *(
        (ber, ["--ber", str(ber)], goal)
        for ber, goal in [
            (1e-5, None),
            (1e-4, 0.85),
            (3e-4, None),
            (1e-3, 0.65),
            (3e-3, None),
            (1e-2, 0.20),
        ]
    ),
    ("1 to 252 bytes lost every 20 kB", ["--lose", "5e-5", "--run", "252"], 0.75),
]


def goodput():
    rows, curves = [], {"hamstream": [], "gensio relpkt": []}
    for line, faults, goal in _LINES:
        shares = [_goodput(tunnel, faults) for tunnel in (_hamstream_line, _gensio_line)]
        assert shares[0] is not None, "hamstream delivered wrong bytes"
        if isinstance(line, float):
            for points, share in zip(curves.values(), shares, strict=True):
                points.append((line, share or 0))
        name = f"bit error rate {line:.0e}" if isinstance(line, float) else line
        cells = ["wrong bytes" if share is None else f"{share:.1%}" for share in shares]
        rows.append([name, *cells, f"{goal:.0%}: {verdict(shares[0] >= goal)}" if goal else ""])
    plot("goodput", curves, "goodput, of the line rate")
    publish("goodput", markdown(["line", *curves, "target"], rows))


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
        target, front = iperf_server(started), free_port()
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
    for loss, most_left, most_extra in (0, 0, 0.12), (0.05, 0.001, 0.40), (0.10, 0.002, 0.60):
        (left, _, extra), (bare, _, _) = (
            _datagrams(loss, 2000, protected) for protected in (True, False)
        )
        rows.append(
            [
                f"{loss:.0%}",
                f"{bare:.2%}",
                f"{left:.3%}",
                f"{extra:.1%}",
                f"{most_left:.1%} and {most_extra:.0%}: "
                f"{verdict(left <= most_left and extra <= most_extra)}",
            ]
        )
    left, rate, _ = _datagrams(None, 16_000, True, seconds=5)
    table = markdown(
        ["random loss", "lost without hamstream", "lost with it", "extra bytes", "target"], rows
    )
    publish(
        "datagrams",
        f"{table}\n\nOffered 16,000 datagrams a second, the pair delivered {rate:,.0f} and lost "
        f"{left:.2%} (target 15,000: {verdict(rate >= 15_000)}).",
    )
