"""The list that ends a run: the files that need attention, and the command for each."""

from __future__ import annotations

import os
import shlex

from hamstream.files import SUFFIX, Report, is_routine, sidecar_of
from hamstream_service.text import say

_MAX_LISTED = 1000


class Attention:
    def __init__(self) -> None:
        self._lines: dict[str, None] = {}  # in order, and each once
        self._count = 0

    def add(self, report: Report) -> None:
        if advice := _advice(report):
            self._count += 1
            if self._count <= _MAX_LISTED:
                self._lines["  {}  # {}".format(*advice)] = None

    def show(self) -> None:
        if not self._count:
            return
        say(
            "1 file needs attention:"
            if self._count == 1
            else f"{self._count:,} files need attention:"
        )
        for line in self._lines:
            say(line)
        if self._count > _MAX_LISTED:
            say(f"  # and {self._count - _MAX_LISTED:,} more: --json lists them all")


def _advice(report: Report) -> tuple[str, str] | None:
    """A command that can be pasted, and why."""
    if is_routine(report) or report.status in ("repaired", "protected"):
        return None
    path, protected = quoted(report.path), os.path.lexists(sidecar_of(report.path))
    if report.renamed_from and not protected and report.status in ("clean", "repairable"):
        # only a run over both places finds its sidecar
        places = map(os.path.abspath, (report.path, report.renamed_from))
        both = quoted(os.path.relpath(os.path.commonpath(list(places))))
        verb = "repair" if report.status == "repairable" else "protect"
        return f"hamstream {verb} {both}", f"{path} was renamed"
    if report.status == "repairable":
        return f"hamstream repair {path}", "missing" if report.missing else "damaged"
    if report.status == "modified" and report.looks_like_rot:
        other = "if you changed it, use protect --update --force"
        if not report.margin:
            return f"hamstream verify --map {path}", f"ruined: restore it; {other}"
        return f"hamstream repair --force {path}", f"looks like rot; {other}"
    if report.status == "modified":
        return f"hamstream protect --update {path}", "edited"
    if report.status == "unprotected":
        return f"hamstream protect {path}", "not protected"
    if report.missing and not protected:
        return (
            f"hamstream protect --update {path}",
            "gone: restore it instead, or use repair --from",
        )
    if report.missing:
        return f"rm {quoted(sidecar_of(report.path))}", "gone: restore it instead, if you can"
    if report.status == "lost" and not protected and report.path.endswith(SUFFIX):
        return f"hamstream unwrap --salvage {path}", "partly lost: restore it instead, if you can"
    if report.status == "lost":
        return f"hamstream verify --map {path}", "partly lost: restore it, or use repair --from"
    if report.status == "error":
        return f"hamstream verify {path}", "once the error above is put right"
    return None


def quoted(path: str) -> str:
    """As one word of a shell's, with nothing in it that could steer a terminal."""
    path = os.path.join(".", path) if path.startswith("-") else path
    if path.isprintable():
        return f'"{path}"' if os.name == "nt" else shlex.quote(path)
    plain = {byte for byte in range(32, 127) if chr(byte) not in "'\\"}
    spelled = (chr(byte) if byte in plain else f"\\x{byte:02x}" for byte in os.fsencode(path))
    return f"$'{''.join(spelled)}'"
