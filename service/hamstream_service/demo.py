"""`hamstream demo`: the same damage without protection and with it, measured as it runs."""

from __future__ import annotations

import socket
import tempfile
import threading
from pathlib import Path
from random import Random
from time import monotonic

import hamstream
from hamstream.faults import Flips
from hamstream_service.noisy_link import NoisyLink
from hamstream_service.text import table
from hamstream_service.units import format_size

_LINE = b"Every byte of this line should arrive unharmed.\n"
_BER = 1e-4
_DISK_BER, _HOLE = 1e-6, 300 * 1024
_PATIENCE = 60.0


def run() -> bool:
    """Says whether everything protected came through right."""
    return all([_files(), _link()])


def _files() -> bool:
    data = _LINE * 175_000
    size = len(data)
    print(
        f"1. A file of {format_size(size)}, on a disk that loses {format_size(_HOLE)} in one hole "
        f"and flips 1 bit in {1 / _DISK_BER:,.0f}\n"
    )
    bare, bare_flips = _rotten(data)
    with tempfile.TemporaryDirectory() as folder:
        path, began = Path(folder, "demo.ham"), monotonic()
        with hamstream.open(path, "wb") as file:
            file.write(data)
        stored, flips = _rotten(path.read_bytes())
        path.write_bytes(stored)
        report = hamstream.repair(path, no_undo=True)
        recovered = hamstream.unwrap(path.read_bytes())
        seconds = monotonic() - began
    rows = [
        ("bytes stored", f"{len(bare):,}", f"{len(stored):,}"),
        ("bits flipped", f"{bare_flips:,}", f"{flips:,}"),
        ("bits corrected", "-", f"{report.corrected_bits:,}"),
        ("bytes in the hole", f"{_HOLE:,}", f"{_HOLE:,}"),
        ("sectors rebuilt", "-", f"{report.rebuilt_rows:,}"),
    ]
    _compare(rows, data, bare, recovered, seconds)
    return recovered == data


def _rotten(data: bytes) -> tuple[bytes, int]:
    flips, at = Flips(_DISK_BER), len(data) // 2
    damaged = flips(data)
    return damaged[:at] + Random(0).randbytes(_HOLE) + damaged[at + _HOLE :], flips.count


def _link() -> bool:
    data = _LINE * 44_000
    print(
        f"2. {format_size(len(data))} over loopback TCP, through a relay that flips 1 bit in "
        f"{1 / _BER:,.0f}\n"
    )
    bare, bare_stats = _send(data, protected=False)
    began = monotonic()
    arrived, stats = _send(data, protected=True)
    rows = [
        ("bytes on the wire", f"{bare_stats['bytes_down']:,}", f"{stats['bytes_down']:,}"),
        ("bits flipped", f"{bare_stats['flipped_bits']:,}", f"{stats['flipped_bits']:,}"),
        ("bits corrected", "-", f"{stats['corrected_bits']:,}"),
        ("double errors flagged", "-", f"{stats['double_errors']:,}"),
        ("frames sent again", "-", f"{stats['retransmits']:,}"),
    ]
    _compare(rows, data, bare, arrived, monotonic() - began)
    return arrived == data


def _send(data: bytes, protected: bool) -> tuple[bytes, dict[str, float]]:
    def serve() -> None:
        with listener.accept()[0] as connection:
            connection.sendall(data)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        with (
            NoisyLink(*listener.getsockname(), protected=protected, ber=_BER) as link,
            socket.create_connection(link.address, _PATIENCE) as connection,
            connection.makefile("rb") as incoming,
        ):
            return incoming.read(), link.stats()


def _compare(
    rows: list[tuple[str, str, str]], sent: bytes, bare: bytes, kept: bytes, seconds: float
) -> None:
    wrong = [_wrong_bytes(sent, each) for each in (bare, kept)]
    middle = len(sent) // 2 // len(_LINE) * len(_LINE)
    starts = range(middle, min(len(sent), middle + (1 << 20)), len(_LINE))
    at = max(starts, key=lambda start: _wrong_bytes(_LINE, bare[start : start + len(_LINE)]))
    head = ("", "unprotected", "hamstream")
    lines = table([head, *rows, ("wrong bytes", *(f"{count:,}" for count in wrong))]).splitlines()
    lines.append("")
    for name, copy in ("unprotected", bare), ("hamstream", kept):
        text = "".join(
            chr(byte) if 32 <= byte < 127 else "?" for byte in copy[at : at + len(_LINE) - 1]
        )
        lines.append(f"{name:<11}  line {at // len(_LINE) + 1:,}: {text}")
    lines.append(f"hamstream took {seconds:.2f} s\n")
    print("\n".join(f"   {line}".rstrip(" ") for line in lines), flush=True)


def _wrong_bytes(sent: bytes, got: bytes) -> int:
    size = max(len(sent), len(got))
    difference = int.from_bytes(sent, "little") ^ int.from_bytes(got, "little")
    return size - difference.to_bytes(size, "little").count(0)
