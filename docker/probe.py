"""The harness's own target, which is an echo server and a sink, and its workloads.

With no arguments this is the target. Otherwise the first argument names one of `_COMMANDS`, and the
rest are passed to it. A workload takes the size of its payload first, and ends by printing its
report as one line of JSON.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
import socket
import struct
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from random import Random

Report = dict[str, object]

_ECHO_PORT = 9000  # As compose.yaml has it.
_SINK_PORT = 9001  # As the harness has it.
# A one-way stream begins with the seed and the size of its payload, so that the sink can judge it.
_LABEL = struct.Struct(">II")
_READ_SIZE = 65536
_MAX_DATAGRAM = 65535
# Datagrams that the probe's own socket dropped would be blamed on the link.
_UDP_RECEIVE_BUFFER = 4 << 20

# With the proxies' headers, a datagram of this size still fits in one Ethernet frame.
_DATAGRAM_SIZE = 1200
# Datagrams are paced, since nothing else would keep them from overrunning the proxies.
_DATAGRAM_INTERVAL_SECONDS = 0.001
# UDP has no end. After this long without a datagram, no more are expected.
_UDP_SILENCE_SECONDS = 1

# Seconds. A stream must wait out any event, such as a partition, and the resume that follows it.
_STREAM_TIMEOUT = 60
# Once the reading has ended, the sender gets this long to hear of a reset.
_SENDER_TIMEOUT = 5
# A container on the same machine that can be reached at all answers much sooner.
_BYPASS_TIMEOUT = 1

# The states in /proc/net of a TCP socket that listens, and of a UDP socket that is only bound.
_LISTENING_STATES = "0A|07"


def echo() -> None:
    """Send back whatever comes, over TCP and UDP, for ever."""
    sink = socket.create_server(("", _SINK_PORT))  # First, since the harness waits for the others.
    threading.Thread(target=_judge_streams, args=(sink,)).start()
    threading.Thread(target=_echo_streams).start()
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _UDP_RECEIVE_BUFFER)
        sock.bind(("", _ECHO_PORT))
        while True:
            data, sender = sock.recvfrom(_MAX_DATAGRAM)
            sock.sendto(data, sender)


def _echo_streams() -> None:
    with socket.create_server(("", _ECHO_PORT)) as listener:
        while True:
            connection, _ = listener.accept()
            threading.Thread(target=_echo_stream, args=(connection,)).start()


def _echo_stream(connection: socket.socket) -> None:
    with connection, suppress(OSError):
        while data := connection.recv(_READ_SIZE):
            connection.sendall(data)


def _judge_streams(listener: socket.socket) -> None:
    """Print a report on each stream, since a one-way link cannot bring one to the workload."""
    while True:
        connection, _ = listener.accept()
        with connection:
            print(json.dumps(_judge_stream(connection)), flush=True)


def _judge_stream(connection: socket.socket) -> Report:
    began = time.monotonic()
    received = bytearray()
    was_reset = threading.Event()
    with _noting_a_reset(was_reset):
        while data := connection.recv(_READ_SIZE):
            received += data
    if len(received) < _LABEL.size:
        return {}
    seed, size = _LABEL.unpack_from(received)
    payload = _payload(size, seed)
    del received[: _LABEL.size]
    if was_reset.is_set():
        return {"seed": seed, "outcome": "reset" if payload.startswith(received) else "corrupted"}
    return {"seed": seed} | _compare(payload, bytes(received), began)


def _service_address() -> tuple[str, int]:
    return os.environ["SERVICE_HOST"], int(os.environ["SERVICE_PORT"])


def _payload(size: int, seed: int = 0) -> bytes:
    return Random(seed).randbytes(size)


def _compare(sent: bytes, received: bytes, began: float) -> Report:
    """Report whether the two are the same, and the bytes a second since `began`."""
    matched = hashlib.sha256(sent).digest() == hashlib.sha256(received).digest()
    return {
        "outcome": "intact" if matched else "corrupted",
        "goodput": len(received) / (time.monotonic() - began),
    }


def tcp(size: str) -> Report:
    """Send a payload through the echo server, and compare what comes back."""
    payload = _payload(int(size))
    received = bytearray()
    began = time.monotonic()
    was_reset = threading.Event()
    with socket.create_connection(_service_address(), timeout=_STREAM_TIMEOUT) as connection:
        sender = threading.Thread(
            target=_send_in_halves, args=(connection, payload, was_reset), daemon=True
        )
        sender.start()
        with _noting_a_reset(was_reset):
            while data := connection.recv(_READ_SIZE):
                if not received:
                    print("under way")  # This tells the harness to inject its event.
                received += data
        sender.join(_SENDER_TIMEOUT)
    if was_reset.is_set():
        return {"outcome": "reset" if payload.startswith(received) else "corrupted"}
    return _compare(payload, bytes(received), began)


def _send_in_halves(connection: socket.socket, payload: bytes, was_reset: threading.Event) -> None:
    half = len(payload) // 2
    with suppress(OSError), _noting_a_reset(was_reset):
        connection.sendall(payload[:half])
        sys.stdin.read()  # The harness ends this input once it has injected its event, if any.
        connection.sendall(payload[half:])
        connection.shutdown(socket.SHUT_WR)


@contextmanager
def _noting_a_reset(was_reset: threading.Event) -> Iterator[None]:
    """Catch a reset and note it, which both the sender and the reader must do.

    The kernel reports a reset only once. If the sender is told, the reader sees a clean end.
    """
    try:
        yield
    except ConnectionResetError:
        was_reset.set()


def one_way(size: str) -> Report:
    """Send a payload to the sink. Its report, in the target's log, has the same seed as this."""
    seed = Random().getrandbits(32)
    with socket.create_connection(_service_address(), timeout=_STREAM_TIMEOUT) as connection:
        connection.sendall(_LABEL.pack(seed, int(size)) + _payload(int(size), seed))
        connection.shutdown(socket.SHUT_WR)
        connection.recv(1)  # The client closes once all has left it.
    return {"seed": seed}


def udp(size: str) -> Report:
    """Send datagrams through the echo server. Any may be lost, but none changed or repeated."""
    count = int(size) // _DATAGRAM_SIZE
    sent = [_payload(_DATAGRAM_SIZE, seed=number) for number in range(count)]
    received = []
    began = time.monotonic()
    with socket.socket(type=socket.SOCK_DGRAM) as sock, suppress(TimeoutError):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _UDP_RECEIVE_BUFFER)
        sock.connect(_service_address())
        sock.settimeout(_UDP_SILENCE_SECONDS)
        threading.Thread(target=_send_datagrams, args=(sock, sent)).start()
        while True:
            received.append(sock.recv(_MAX_DATAGRAM))

    distinct = set(received)
    expected = b"".join(sorted(distinct.intersection(sent)))
    actual = b"".join(sorted(received))
    # The silence at the end does not count against the goodput.
    report = _compare(expected, actual, began=began + _UDP_SILENCE_SECONDS)
    report["lost_share"] = 1 - len(distinct) / len(sent)
    return report


def _send_datagrams(sock: socket.socket, datagrams: list[bytes]) -> None:
    for datagram in datagrams:
        sock.send(datagram)
        time.sleep(_DATAGRAM_INTERVAL_SECONDS)


def file(size: str, step: str, *damage_flags: str) -> Report:
    """Do one step: wrap, damage or unwrap. Each has its own container, and all share a volume."""
    payload = _payload(int(size))
    began = time.monotonic()
    if step == "wrap":
        command = ["hamstream", "wrap", "--force", "-o", "kept.ham"]
        subprocess.run(command, input=payload, check=True)
        return {}
    if step == "damage":
        return _hamstream_report("damage", "kept.ham", "-o", "hurt.ham", *damage_flags)
    report = _hamstream_report("unwrap", "hurt.ham")
    if report["lost_ranges"]:
        return report | {"outcome": "refused"}
    return report | _compare(payload, Path("hurt").read_bytes(), began)


def _hamstream_report(*words: str) -> Report:
    """Run a command and return its JSON, whatever its exit code."""
    result = subprocess.run(["hamstream", *words, "--force", "--json"], stdout=subprocess.PIPE)
    report: Report = json.loads(result.stdout)
    return report


def bypass(_size: str, *addresses: str) -> Report:
    """Try to reach the harness's own containers directly, at each HOST:PORT."""
    for address in addresses:
        host, port = address.split(":")
        with suppress(OSError), socket.create_connection((host, int(port)), _BYPASS_TIMEOUT):
            return {"outcome": "reached"}
    return {"outcome": "unreachable"}


def listening(port: str) -> Report:
    """Exit with 1 unless something in this network namespace listens on the port.

    It does not connect, since some servers take only one client.
    """
    tables = [Path("/proc/net", name) for name in ("tcp", "tcp6", "udp", "udp6")]
    sockets = "".join(table.read_text() for table in tables if table.exists())
    # A row has the local address and port, the remote ones, and the state, all in hexadecimal.
    if not re.search(rf":{int(port):04X} 0+:0000 ({_LISTENING_STATES})", sockets):
        sys.exit(1)
    return {}


_COMMANDS: dict[str, Callable[..., Report | None]] = {
    "echo": echo,
    "tcp": tcp,
    "udp": udp,
    "one-way": one_way,
    "file": file,
    "bypass": bypass,
    "listening": listening,
}


def main() -> None:
    name, *arguments = sys.argv[1:] or ["echo"]
    report = _COMMANDS[name](*arguments)
    print(json.dumps(report), flush=True)
    os._exit(0)  # A thread may still be waiting for standard input.


if __name__ == "__main__":
    main()
