"""python -m benchmarks.soak [SECONDS]: several forwards on one link, under changing faults."""

import os
import socket
import sys
import threading
import time
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from itertools import count, cycle, takewhile
from random import Random

from benchmarks.links import processes
from benchmarks.results import markdown, publish
from tests.support import MIB, abort, connect, echo, eventually, exchange, serving

_SPELL = 5
_FAULTS = [
    {"ber": 1e-4},
    {"burst_rate": 1e-5, "burst_bits": 300},
    {"lose": 5e-5, "insert": 5e-5, "repeat": 5e-5, "run": 252},
    {},
    {"ber": 2e-3, "latency": "5ms", "jitter": "5ms"},
    {"reset_after": "1M", "ber": 1e-5},
    {"stall": True},
    {"cut_after": "700K", "flips": 2, "stride": 8, "slice": 4000},
    {"rate": "1Mbit", "ber": 1e-2},
]


def _answering(name):
    """Each target signs its echo, so that a connection that went astray shows."""

    def handler(connection):
        connection.sendall(name.encode())
        echo(connection)

    return handler


def _churn(ports, seed, until, totals):
    random = Random(seed)
    while time.monotonic() < until:
        name, port = random.choice(list(ports.items()))
        data = random.randbytes(int(10 ** random.uniform(0, 5.7)))
        try:
            if random.random() < 0.15:
                connection = connect(port, 100)
                connection.sendall(data[:50_000])
                abort(connection)
                totals["aborted"] += 1
            else:
                right = exchange(port, data, 100) == name.encode() + data
                totals["right" if right else "wrong"] += 1
                totals["bytes"] += len(data)
        except OSError:
            totals["failed"] += 1
        time.sleep(random.uniform(0, 0.4))


def _datagram(number):
    return number.to_bytes(4) + Random(number).randbytes(number % 500)


def _send_datagrams(port, until):
    with socket.socket(type=socket.SOCK_DGRAM) as near:
        for number in takewhile(lambda _: time.monotonic() < until, count()):
            near.sendto(_datagram(number), ("127.0.0.1", port))
            time.sleep(0.05)


def _check_datagrams(far, until, totals):
    """They may be dropped, but never changed, repeated or reordered."""
    far.settimeout(1)
    last = -1
    while time.monotonic() < until:
        with suppress(TimeoutError):
            number = int.from_bytes((data := far.recv(1000))[:4])
            totals["datagrams" if number > last and data == _datagram(number) else "wrong"] += 1
            last = number


@contextmanager
def _link(udp_target):
    """Two services on the server's side, one on the client's, and datagrams."""
    with ExitStack() as stack:
        a, b, back = (stack.enter_context(serving(_answering(n))) for n in ("a", "b", "back"))
        started = stack.enter_context(processes())
        flags = ["--target", f"b={b}", "--target", f"gram=udp:127.0.0.1:{udp_target}"]
        server = started.server(f"a={a}", *flags, "--listen", "back=0")
        noise = started.noise(server.address)
        flags = ["--listen", "b=0", "--listen", "gram=udp:127.0.0.1:0", "--target", f"back={back}"]
        client = started.client(noise.address, *flags, listen="a=0")
        eventually(lambda: client.stats()["links_up"] and server.stats()["links_up"])
        yield client, noise, server


def _sample(ends):
    return [
        (end.memory("VmRSS") / MIB, len(os.listdir(f"/proc/{end.process.pid}/fd"))) for end in ends
    ]


def soak(seconds):
    far = socket.socket(type=socket.SOCK_DGRAM)
    far.bind(("127.0.0.1", 0))
    with far, _link(far.getsockname()[1]) as (client, noise, server):
        ends = (client, server)
        until = time.monotonic() + seconds
        ports = {"a": client.port_of("a"), "b": client.port_of("b"), "back": server.port_of("back")}
        counts = [Counter() for _ in range(13)]
        jobs = [(_churn, (ports, seed, until, each)) for seed, each in enumerate(counts[1:])]
        jobs += [(_send_datagrams, (client.port_of("gram"), until))]
        jobs += [(_check_datagrams, (far, until, counts[0]))]
        workers = [threading.Thread(target=job, args=arguments) for job, arguments in jobs]
        idle = _sample(ends)
        samples = []
        for worker in workers:
            worker.start()
        for faults in cycle(_FAULTS):
            noise.set(profile="clean", **(faults if time.monotonic() < until else {}))
            if time.monotonic() >= until:
                break
            time.sleep(_SPELL)
            samples.append(_sample(ends))
        for worker in workers:
            worker.join()
        # The datagrams' stream stays until its sender expires.
        eventually(lambda: all(end.stats()["streams_open"] <= 1 for end in ends), 60)
        after = _sample(ends)
        stats = client.stats()
        totals = sum(counts, Counter())
    thirds = [samples[len(samples) * n // 3 : len(samples) * (n + 1) // 3] for n in range(3)]
    rows = [
        [
            name,
            " / ".join(f"{max(sample[i][0] for sample in third):.0f}" for third in thirds) + " MiB",
            f"{idle[i][1]} / {after[i][1]}",
        ]
        for i, name in enumerate(("client", "server"))
    ]
    publish(
        "soak",
        f"In {seconds / 60:g} minutes {totals['right']:,} connections echoed "
        f"{totals['bytes'] / 1e6:,.0f} MB intact, and {totals['datagrams']:,} datagrams arrived. "
        f"{totals['aborted']:,} connections were aborted on purpose, "
        f"{totals['failed']} failed and {totals['wrong']} got wrong or missing bytes. The "
        f"client corrected {stats['corrected_bits']:,} bits and resumed {stats['resumes']:,} "
        "times.\n\n"
        + markdown(["end", "most memory in each third", "descriptors before / after"], rows),
    )
    return totals["wrong"] + totals["failed"]


if __name__ == "__main__":
    sys.exit(bool(soak(int(sys.argv[1]) if sys.argv[1:] else 3600)))
