"""The proxy pair on emulated serial lines and radios, in real time."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from statistics import median

from benchmarks.links import processes
from benchmarks.results import markdown, publish
from tests.link.lines import model
from tests.link.ptys import PtyLine
from tests.support import MIB, connect, echo, eventually, noise_bytes, run, serving


@contextmanager
def _pair(line, flags, handler):
    with PtyLine(line) as emulated, serving(handler) as port, processes() as started:
        far, near = emulated.addresses
        started.server(port, *flags.split(), link=far)
        yield started.client(near, *flags.split()), emulated.line


def _flood(connection, received, sending):
    def send():
        with suppress(OSError):
            connection.sendall(noise_bytes(MIB))

    if sending:
        threading.Thread(target=send, daemon=True).start()
    with suppress(OSError):
        while chunk := connection.recv(65536):
            received.extend(chunk)


def line_goodput(line, flags, both_ways, seconds):
    """What arrives, in all, once a third of `seconds` has been allowed for settling."""
    up = bytearray()
    down = bytearray()
    with (
        _pair(line, flags, lambda far: _flood(far, up, both_ways)) as (client, _),
        connect(client.port, None) as near,
    ):
        threading.Thread(target=_flood, args=(near, down, True), daemon=True).start()
        time.sleep(seconds / 3)
        before = len(up) + len(down)
        time.sleep(seconds)
        arrived = len(up) + len(down) - before
        assert noise_bytes(MIB).startswith(up)
        assert noise_bytes(MIB).startswith(down)
    lanes = 2 if both_ways and line.turns == "slots" else 1
    return arrived / seconds / line.capacity / lanes


def _echo_time(connection):
    began = time.monotonic()
    connection.sendall(b"k")
    assert connection.recv(1) == b"k"
    return time.monotonic() - began


def _first_echo(with_key):
    with processes() as started:
        key = started.folder / "key"
        run("keygen", "-o", key)
        flags = f"--key-file {key}" * with_key
        with (
            _pair(model("uart", baud=300), flags, echo) as (client, _),
            connect(client.port, 300) as near,
        ):
            return _echo_time(near)


def keystroke():
    def serve(connection):
        if connection.recv(1) == b"e":
            echo(connection)
        else:
            _flood(connection, bytearray(), sending=False)

    with (
        _pair(model("uart"), "", serve) as (client, _),
        connect(client.port) as bulk,
        connect(client.port) as keys,
    ):
        bulk.sendall(b"b")
        keys.sendall(b"e")
        threading.Thread(target=_flood, args=(bulk, bytearray(), True), daemon=True).start()
        time.sleep(4)
        return median(time.sleep(0.1037) or _echo_time(keys) for _ in range(100))


def _idle_bytes():
    with _pair(model("uart"), "--keepalive 60s", echo) as (client, line):
        eventually(lambda: client.stats()["links_up"])
        time.sleep(5)
        before = sum(each["sent"] for each in line.counts)
        time.sleep(180)
        return (sum(each["sent"] for each in line.counts) - before) / 3


GOODPUT_CASES = [
    ("RS-485 at 115,200 baud, one way", model("rs485"), "--half-duplex", False, 15),
    (
        "RS-485 at 9,600 baud, both ways, in all",
        model("rs485", baud=9600),
        "--half-duplex",
        True,
        45,
    ),
    ("LoRa, one way", model("lora"), "--half-duplex --line-rate 2400", False, 90),
    ("SiK, both ways", model("sik"), "", True, 45),
    (
        "57,600 baud with XON/XOFF",
        model("uart", baud=57600, xonxoff=True),
        "--escape xonxoff",
        False,
        15,
    ),
]


def lines():
    with ThreadPoolExecutor() as pool:  # these mostly wait
        idle = pool.submit(_idle_bytes)
        plain = pool.submit(_first_echo, with_key=False)
        keyed = pool.submit(_first_echo, with_key=True)
        rows = []
        for name, line, flags, both_ways, seconds in GOODPUT_CASES:
            share = line_goodput(line, flags, both_ways, seconds)
            rows.append([name, flags, f"{share:.0%}"])
        key = keystroke()
    rows += [
        ["300 baud: the first echo", "", f"{plain.result():.0f} s"],
        ["the same", "--key-file", f"{keyed.result():.0f} s"],
        ["115,200 baud: a keystroke's echo during an upload", "", f"{key * 1000:.0f} ms"],
        ["idle bytes a minute, both ends", "--keepalive 60s", f"{idle.result():.0f}"],
    ]
    rows = [[name, flags and f"`{flags}`", figure] for name, flags, figure in rows]
    publish("lines", markdown(["line", "flags", "measured"], rows))
