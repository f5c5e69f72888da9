"""`noise serve`: what it costs when it does nothing, and how exact it is when it does."""

import asyncio
import json
import resource
import socket
import time
from contextlib import ExitStack, suppress
from http.client import HTTPConnection
from statistics import median

from benchmarks.links import iperf_server, processes, round_trip, socat, speed
from benchmarks.results import markdown, publish
from tests.support import MIB, connect, serving


class _Api:
    def __init__(self, started):
        self.daemon = started.start("noise", "serve", "--api", 0)

    def post(self, path, body):
        connection = HTTPConnection("127.0.0.1", self.daemon.port)
        connection.request("POST", path, json.dumps(body))
        return json.load(connection.getresponse())

    def proxy(self, target, kind=None, **attributes):
        name = f"{kind} {attributes} {time.monotonic()}".encode().hex()
        proxy = self.post("/proxies", {"name": name, "upstream": f"127.0.0.1:{target}"})
        if kind:
            self.post(f"/proxies/{name}/toxics", {"type": kind, "attributes": attributes})
        return int(proxy["listen"].rpartition(":")[2])


def _flood(connection):
    block = bytes(MIB)
    while True:
        connection.sendall(block)


def _throughput(started, api):
    ports = [
        api.proxy(iperf_server(started)),
        socat(started, f"TCP:127.0.0.1:{iperf_server(started)}"),
    ]
    rounds = [[speed(port) for port in ports] for _ in range(3)]
    ours, theirs = map(median, zip(*rounds, strict=True))
    return ["throughput with no toxics", f"{ours:,.0f} MB/s; one socat, {theirs:,.0f} MB/s"]


def _latency(api, echo, asked):
    plain, slow = (
        round_trip(api.proxy(echo, *toxic, latency=asked), 30) for toxic in ([], ["latency"])
    )
    added = (slow - plain) / 1000
    return [f"`latency` of {asked} ms", f"{added:.1f} ms"]


def _rate(api, source, kind, asked, count):
    port = api.proxy(source, kind, rate=asked)
    received = []

    async def download():
        reader, writer = await asyncio.open_connection("127.0.0.1", port, limit=MIB)
        with suppress(TimeoutError):
            async with asyncio.timeout(5):
                while True:
                    size = len(await reader.read(MIB))
                    received.append((time.monotonic(), size))
        writer.transport.abort()

    async def all_of_them():
        await asyncio.gather(*(download() for _ in range(count)))

    asyncio.run(all_of_them())
    rate = sum(size for _, size in received[1:]) / (received[-1][0] - received[0][0]) / 1000
    name = f"`{kind}` of {asked:,} kB/s"
    if count > 1:
        name += f", {count} connections"
    return [name, f"{rate:,.1f} kB/s"]


def _download(api):
    with serving(lambda connection: connection.sendall(bytes(8 * MIB))) as source:
        port = api.proxy(source, "latency", latency=500)
        began = time.monotonic()
        with connect(port) as connection:
            while connection.recv(MIB):
                pass
    return ["8 MiB behind a `latency` of 500 ms", f"{time.monotonic() - began:.2f} s"]


def _crowd(started, source):
    """The worst case for memory: every target sends without end, and no client reads."""
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 8192), hard))
    api = _Api(started)
    ports = [api.proxy(source, "latency", latency=1000) for _ in range(100)]
    with ExitStack() as stack:
        for port in ports * 10:
            stack.enter_context(connect(port)).setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        time.sleep(10)
        assert api.daemon.stats()["streams_open"] == 1000
        return [
            "100 proxies, 1,000 connections that are never read",
            f"{api.daemon.memory() / MIB:.0f} MiB",
        ]


def _small_flood(connection):
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 32768)
    _flood(connection)


def noise():
    with (
        processes() as started,
        serving() as echo,
        serving(_flood) as source,
        serving(_small_flood) as small,
    ):
        api = _Api(started)
        rows = [
            _throughput(started, api),
            *(_latency(api, echo, asked) for asked in (5, 200)),
            *(_rate(api, source, "bandwidth", asked, 1) for asked in (10, 1000, 100_000)),
            _rate(api, source, "shared_bandwidth", 1000, 10),
            _download(api),
            _crowd(started, small),
        ]
    publish("noise", markdown(["work", "measured"], rows))
