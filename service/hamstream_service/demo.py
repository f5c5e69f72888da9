"""`hamstream demo`: the same damage without protection and with it, measured as it runs."""

from __future__ import annotations

import socket
import tempfile
import threading
from pathlib import Path
from random import Random
from time import monotonic

import hamstream
from hamstream.buffers import ceiling
from hamstream.faults import Flips
from hamstream_service.noisy_link import NoisyLink
from hamstream_service.text import table
from hamstream_service.units import format_size

_LINE = b"Every byte of this line should arrive unharmed.\n"
_LINES_IN_FILE = 175_000  # About 8 MiB.
_LINES_ON_LINK = 44_000  # About 2 MiB.

# Damage that is plain to see, and well within what the defaults survive.
_DISK_BER = 1e-6
_HOLE = 300 * 1024
_LINK_BER = 1e-4

# The transfer takes about a second. This is only so that a fault cannot hang the demo.
_TIMEOUT = 60.0
# The damaged line to show is sought in this many bytes, from the middle of the data on.
_SEARCHED_BYTES = 1 << 20
_PRINTABLE_ASCII = range(32, 127)


def run() -> bool:
    """Says whether everything protected came through right."""
    file_is_right = _show_a_file()
    link_is_right = _show_a_link()
    return file_is_right and link_is_right


def _show_a_file() -> bool:
    data = _LINE * _LINES_IN_FILE
    print(
        f"1. A file of {format_size(len(data))}, on a disk that loses {format_size(_HOLE)} in one "
        f"hole and flips 1 bit in {1 / _DISK_BER:,.0f}\n"
    )
    unprotected, unprotected_flips = _damage(data)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "demo.ham")
        began = monotonic()
        with hamstream.open(path, "wb") as file:
            file.write(data)
        stored, flips = _damage(path.read_bytes())
        path.write_bytes(stored)
        report = hamstream.repair(path, no_undo=True)
        recovered = hamstream.unwrap(path.read_bytes())
        seconds = monotonic() - began
    rows = [
        ("bytes stored", f"{len(unprotected):,}", f"{len(stored):,}"),
        ("bits flipped", f"{unprotected_flips:,}", f"{flips:,}"),
        ("bits corrected", "-", f"{report.corrected_bits:,}"),
        ("bytes in the hole", f"{_HOLE:,}", f"{_HOLE:,}"),
        ("sectors rebuilt", "-", f"{report.rebuilt_rows:,}"),
    ]
    _print_comparison(rows, data, unprotected=unprotected, protected=recovered, seconds=seconds)
    return recovered == data


def _damage(data: bytes) -> tuple[bytes, int]:
    """The data with flipped bits and a hole in the middle, and how many bits were flipped."""
    flips = Flips(_DISK_BER)
    damaged = bytearray(flips(data))
    middle = len(data) // 2
    damaged[middle : middle + _HOLE] = Random(0).randbytes(_HOLE)
    return bytes(damaged), flips.count


def _show_a_link() -> bool:
    data = _LINE * _LINES_ON_LINK
    print(
        f"2. {format_size(len(data))} over loopback TCP, through a relay that flips 1 bit in "
        f"{1 / _LINK_BER:,.0f}\n"
    )
    unprotected, plain_stats = _send(data, protected=False)
    began = monotonic()
    arrived, stats = _send(data, protected=True)
    seconds = monotonic() - began
    rows = [
        ("bytes on the wire", f"{plain_stats['bytes_down']:,}", f"{stats['bytes_down']:,}"),
        ("bits flipped", f"{plain_stats['flipped_bits']:,}", f"{stats['flipped_bits']:,}"),
        ("bits corrected", "-", f"{stats['corrected_bits']:,}"),
        ("double errors flagged", "-", f"{stats['double_errors']:,}"),
        ("frames sent again", "-", f"{stats['retransmits']:,}"),
    ]
    _print_comparison(rows, data, unprotected=unprotected, protected=arrived, seconds=seconds)
    return arrived == data


def _send(data: bytes, *, protected: bool) -> tuple[bytes, dict[str, float]]:
    """What arrives through a noisy link, and the link's counters."""

    def serve() -> None:
        connection, _address = listener.accept()
        with connection:
            connection.sendall(data)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        host, port = listener.getsockname()
        with (
            NoisyLink(host, port, protected=protected, ber=_LINK_BER) as link,
            socket.create_connection(link.address, timeout=_TIMEOUT) as connection,
            connection.makefile("rb") as incoming,
        ):
            return incoming.read(), link.stats()


def _print_comparison(
    rows: list[tuple[str, str, str]],
    sent: bytes,
    *,
    unprotected: bytes,
    protected: bytes,
    seconds: float,
) -> None:
    heading = ("", "unprotected", "hamstream")
    wrong_bytes = (
        "wrong bytes",
        f"{_count_wrong_bytes(sent, unprotected):,}",
        f"{_count_wrong_bytes(sent, protected):,}",
    )
    lines = table([heading, *rows, wrong_bytes]).splitlines()
    lines.append("")
    worst = _worst_line(unprotected, size=len(sent))
    for name, copy in ("unprotected", unprotected), ("hamstream", protected):
        text = _printable(_line_of(copy, worst)[: len(_LINE) - 1])
        lines.append(f"{name:<11}  line {worst + 1:,}: {text}")
    lines.append(f"hamstream took {seconds:.2f} s\n")
    print("\n".join(f"   {line}".rstrip(" ") for line in lines), flush=True)


def _worst_line(damaged: bytes, size: int) -> int:
    """The index of the most damaged line near the middle."""
    first = size // 2 // len(_LINE)
    end = min(size, first * len(_LINE) + _SEARCHED_BYTES)
    indexes = range(first, ceiling(end, len(_LINE)))
    return max(indexes, key=lambda index: _count_wrong_bytes(_LINE, _line_of(damaged, index)))


def _line_of(data: bytes, index: int) -> bytes:
    start = index * len(_LINE)
    return data[start : start + len(_LINE)]


def _printable(data: bytes) -> str:
    return "".join(chr(byte) if byte in _PRINTABLE_ASCII else "?" for byte in data)


def _count_wrong_bytes(sent: bytes, received: bytes) -> int:
    # One XOR of two huge numbers is much quicker than a loop over megabytes.
    size = max(len(sent), len(received))
    difference = int.from_bytes(sent, "little") ^ int.from_bytes(received, "little")
    return size - difference.to_bytes(size, "little").count(0)
