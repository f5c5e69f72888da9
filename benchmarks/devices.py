"""What real devices put on a line: polls, telemetry, and files beside ZMODEM. All in real time."""

import os
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from statistics import median

from benchmarks.links import processes
from benchmarks.results import markdown, publish
from tests.aio.instruments import ModbusMaster, attitude, modbus_device, number_of
from tests.link.lines import model
from tests.link.ptys import PtyLine
from tests.support import MIB, connect, eventually, free_port, noise_bytes, read_all, serving

# No transfer is waited for longer than this many times what the line needs for it.
_GIVE_UP_FACTOR = 6


@contextmanager
def _linked(line, server_flags, client_flags):
    """Run a pair whose server is at the line's end 0, so that a download goes the fast way."""
    with PtyLine(line) as emulated, processes() as started:
        far, near = emulated.addresses
        started.start("proxy", "server", "--link", far, *server_flags)
        client = started.start("proxy", "client", "--link", near, *client_flags)
        eventually(lambda: client.stats()["links_up"], seconds=60)
        yield client, emulated


def _polls(max_age):
    """Poll 40 registers, with a fade of 1.5 s after the fifth."""
    with modbus_device() as device, processes() as scratch:
        path = scratch.folder / "meter"
        target = f"{device}&max-age={max_age}" if max_age else device
        listen = f"pty:{path}?max-age={max_age}" if max_age else f"pty:{path}"
        with (
            _linked(model("uart", baud=57600), ["--target", target], ["--listen", listen]) as pair,
            ModbusMaster(path) as master,
        ):
            _, line = pair
            eventually(lambda: master.read(99) == 99)
            answers = {}
            for register in range(40):
                if register == 5:
                    line.fade(1.5)
                answers[register] = master.read(register)
    wrong = sum(value not in (None, register) for register, value in answers.items())
    unanswered = sum(value is None for value in answers.values())
    return f"{wrong} wrong, {unanswered} unanswered"


def _send_endlessly(connection):
    with suppress(OSError):
        connection.sendall(noise_bytes(MIB))


def _download_endlessly(port):
    with suppress(OSError), connect(port, None) as connection:
        read_all(connection)


def _note_arrivals(receiver, arrival_times):
    with suppress(TimeoutError):
        while True:
            number = number_of(receiver.recv(100))
            arrival_times[number] = time.monotonic()


def _telemetry(line, rate, *, with_download, seconds=40):
    """Send MAVLink messages of 40 bytes the way that a download goes."""
    entrance = free_port()
    with socket.socket(type=socket.SOCK_DGRAM) as udp, serving(_send_endlessly) as source:
        udp.bind(("127.0.0.1", 0))
        udp.settimeout(5)
        server_flags = ["--target", source, "--listen", f"mav=udp:{entrance}"]
        client_flags = ["--listen", 0, "--target", f"mav=udp:{udp.getsockname()[1]}"]
        with _linked(line, server_flags, client_flags) as (client, _):
            if with_download:
                threading.Thread(
                    target=_download_endlessly, args=[client.port], daemon=True
                ).start()
            time.sleep(2)
            arrival_times = {}
            listener = threading.Thread(target=_note_arrivals, args=(udp, arrival_times))
            listener.start()
            began = time.monotonic()
            send_times = [began + number / rate for number in range(rate * seconds)]
            for number, send_time in enumerate(send_times):
                time.sleep(max(0, send_time - time.monotonic()))
                udp.sendto(attitude(number), ("127.0.0.1", entrance))
            listener.join()
    dropped = 1 - len(arrival_times) / len(send_times)
    delay = median(arrived - send_times[number] for number, arrived in arrival_times.items())
    return f"{dropped:.1%} dropped, median delay {delay:.2f} s"


def _download(line, data, *flags):
    """The share of the line that a download gets, from its request to its last byte."""
    with (
        serving(lambda connection: connection.sendall(data)) as source,
        _linked(line, ["--target", source], ["--listen", 0, *flags]) as (client, _),
    ):
        began = time.monotonic()
        with connect(client.port, 300) as connection:
            received = bytearray()
            while len(received) < len(data):
                received += connection.recv(MIB)
        seconds = time.monotonic() - began
    assert received == data
    return f"{len(data) / seconds / line.capacity:.0%}"


def _zmodem(line, data):
    with PtyLine(line) as emulated, processes() as started:
        sent = started.folder / "file"
        sent.write_bytes(data)
        inbox = started.folder / "inbox"
        inbox.mkdir()
        far, near = (os.open(path, os.O_RDWR | os.O_NOCTTY) for path in emulated.paths)
        quiet = subprocess.DEVNULL
        began = time.monotonic()
        receiver = subprocess.Popen(["rz", "-b"], stdin=near, stdout=near, stderr=quiet, cwd=inbox)
        sender = subprocess.Popen(["sz", "-b", sent], stdin=far, stdout=far, stderr=quiet)
        with suppress(subprocess.TimeoutExpired):
            receiver.wait(timeout=_GIVE_UP_FACTOR * len(data) / line.capacity)
        seconds = time.monotonic() - began
        for process in (sender, receiver):
            process.kill()
            process.wait()
        os.close(far)
        os.close(near)
        copy = inbox / "file"
        if not copy.exists() or copy.read_bytes() != data:
            return "fails"
    return f"{len(data) / seconds / line.capacity:.0%}"


def _source_text(size):
    """Some of Python's own library, which is the same wherever the version is."""
    import argparse
    import inspect

    return b"".join(Path(module.__file__).read_bytes() for module in (argparse, inspect))[:size]


def _results_of(rows):
    return [[cell if isinstance(cell, str) else cell.result() for cell in row] for row in rows]


def devices():
    sik = model("sik")
    uart = model("uart", baud=57600, ber=1e-4)
    download = noise_bytes(200_000)
    with ThreadPoolExecutor(max_workers=2) as pool:  # These mostly wait.
        rows = [
            ["40 Modbus polls, and a fade of 1.5 s", pool.submit(_polls, None)],
            ["the same, with `max-age=300ms`", pool.submit(_polls, "300ms")],
            [
                "SiK: 40 MAVLink messages a second, beside a download",
                pool.submit(_telemetry, sik, 40, with_download=True),
            ],
            [
                "57,600 baud at 1e-4: 90 such messages a second",
                pool.submit(_telemetry, uart, 90, with_download=False),
            ],
        ]
        for back in (2400, 300):
            line = model("uart", baud=57600, back=back)
            name = f"200 kB at 57,600 baud, with {back:,} baud back"
            rows.append([name, pool.submit(_download, line, download)])
    publish("devices", markdown(["work", "measured"], _results_of(rows)))


def zmodem():
    lines = {
        "clean": model("uart", baud=9600),
        "bit error rate 1e-3": model("uart", baud=9600, ber=1e-3),
        "300 baud back": model("uart", baud=9600, back=300),
    }
    files = {"source text": _source_text(100_000), "random bytes": noise_bytes(100_000)}
    with ThreadPoolExecutor(max_workers=9) as pool:
        rows = [
            [
                line_name,
                file_name,
                pool.submit(_download, line, data),
                pool.submit(_download, line, data, "--compress"),
                pool.submit(_zmodem, line, data),
            ]
            for line_name, line in lines.items()
            for file_name, data in files.items()
        ]
    headings = ["line", "100 kB of", "hamstream", "with `--compress`", "ZMODEM"]
    publish("zmodem", markdown(headings, _results_of(rows)))
