"""The harness's target (an echo server) and workloads. A workload ends with one line of JSON."""

from __future__ import annotations

import hashlib
import json
import os
import re
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from random import Random

Result = dict[str, object]
_DATAGRAM = 1200


def echo() -> None:
    def streams() -> None:
        with socket.create_server(("", 9000)) as listener:
            while True:
                threading.Thread(target=stream, args=(listener.accept()[0],)).start()

    def stream(connection: socket.socket) -> None:
        with connection, suppress(OSError):
            while data := connection.recv(65536):
                connection.sendall(data)

    threading.Thread(target=streams).start()
    with socket.socket(type=socket.SOCK_DGRAM) as datagrams:
        datagrams.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        datagrams.bind(("", 9000))
        while True:
            datagrams.sendto(*datagrams.recvfrom(65535))


def _service() -> tuple[str, int]:
    return os.environ["SERVICE_HOST"], int(os.environ["SERVICE_PORT"])


def _verdict(sent: bytes, received: bytes, began: float) -> Result:
    matched = hashlib.sha256(sent).digest() == hashlib.sha256(received).digest()
    return {
        "outcome": "intact" if matched else "corrupted",
        "goodput": len(received) / (time.monotonic() - began),
    }


def tcp(size: str) -> Result:
    def send() -> None:
        with suppress(OSError), noting_a_reset():
            connection.sendall(payload[: len(payload) // 2])
            sys.stdin.read()  # the harness ends it once the event, if any, has struck
            connection.sendall(payload[len(payload) // 2 :])
            connection.shutdown(socket.SHUT_WR)

    @contextmanager
    def noting_a_reset() -> Iterator[None]:
        """The kernel reports a reset once. If the sender is told, the reader sees a clean end."""
        try:
            yield
        except ConnectionResetError:
            was_reset.set()

    payload, received, began = Random(0).randbytes(int(size)), bytearray(), time.monotonic()
    sender, was_reset = threading.Thread(target=send, daemon=True), threading.Event()
    with socket.create_connection(_service(), 60) as connection:
        sender.start()
        with noting_a_reset():
            while data := connection.recv(65536):
                if not received:
                    print("under way")
                received += data
        sender.join(5)
    if was_reset.is_set():
        return {"outcome": "reset" if payload.startswith(received) else "corrupted"}
    return _verdict(payload, bytes(received), began)


def udp(size: str) -> Result:
    def send() -> None:
        for datagram in sent:
            sender.send(datagram)
            time.sleep(0.001)

    sent = [Random(n).randbytes(_DATAGRAM) for n in range(int(size) // _DATAGRAM)]
    received, began = [], time.monotonic()
    with socket.socket(type=socket.SOCK_DGRAM) as sender, suppress(TimeoutError):
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        sender.connect(_service())
        sender.settimeout(1)
        threading.Thread(target=send).start()
        while True:
            received.append(sender.recv(65535))
    arrived = set(received)
    expected = b"".join(sorted(arrived.intersection(sent)))
    return _verdict(expected, b"".join(sorted(received)), began + 1) | {
        "lost_share": 1 - len(arrived) / len(sent)
    }


def file(size: str, step: str, *flags: str) -> Result:
    """One step for each container; only the volume joins them."""
    payload, began = Random(0).randbytes(int(size)), time.monotonic()
    if step == "wrap":
        subprocess.run(
            ["hamstream", "wrap", "--force", "-o", "kept.ham"], input=payload, check=True
        )
        return {}
    command = (
        ["damage", "kept.ham", "-o", "hurt.ham", *flags]
        if step == "damage"
        else ["unwrap", "hurt.ham"]
    )
    report: Result = json.loads(
        subprocess.run(["hamstream", *command, "--force", "--json"], stdout=subprocess.PIPE).stdout
    )
    if step == "damage":
        return report
    lost: Result = {"outcome": "refused"}
    return report | (
        lost if report["lost_ranges"] else _verdict(payload, Path("hurt").read_bytes(), began)
    )


def bypass(_: str, *places: str) -> Result:
    """Try the harness's own server and target directly."""
    for place in places:
        host, port = place.split(":")
        with suppress(OSError), socket.create_connection((host, int(port)), 1):
            return {"outcome": "reached"}
    return {"outcome": "unreachable"}


def listening(port: str) -> Result:
    """In the target's network. It does not connect: some servers take only one client."""
    tables = (Path("/proc/net", name) for name in ("tcp", "tcp6", "udp", "udp6"))
    sockets = "".join(table.read_text() for table in tables if table.exists())
    if not re.search(rf":{int(port):04X} 0+:0000 (0A|07)", sockets):
        sys.exit(1)
    return {}


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])), flush=True)
        os._exit(0)  # a thread may still be waiting for standard input
    else:
        echo()
