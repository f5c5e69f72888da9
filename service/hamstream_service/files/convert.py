"""`wrap` and `unwrap`: one input, and one output."""

from __future__ import annotations

import os
from typing import BinaryIO

from hamstream.errors import HamstreamError, UsageError
from hamstream.files import (
    SUFFIX,
    Report,
    decode,
    encode,
    failure,
    reader_for,
)
from hamstream.format import Settings
from hamstream.storage import Output, create, status_of
from hamstream_service import exits
from hamstream_service.files.progress import Bar
from hamstream_service.files.reporting import line, print_report
from hamstream_service.text import say
from hamstream_service.units import format_size

STANDARD = "-"


def open_input(path: str) -> BinaryIO:
    if path != STANDARD:
        return open(path, "rb", 0)
    if os.isatty(0):
        raise UsageError("name a file, or pipe data in; --help shows examples")
    return open(0, "rb", 0, closefd=False)


def open_output(path: str, force: bool, source: BinaryIO) -> Output:
    if path != STANDARD:
        return create(path, force, source)
    if os.isatty(1):
        raise UsageError("binary data is not written to a terminal: use -o FILE, or a pipe")
    output = open(1, "wb", 0, closefd=False)  # noqa: SIM115
    ends = status_of(source), status_of(output)
    if ends[0] and ends[1] and os.path.samestat(ends[0], ends[1]):
        raise UsageError("standard output is the input file: choose another name")
    return Output(output, "standard output")


def _bar(label: str, source: BinaryIO, share: float = 1) -> Bar:
    status = status_of(source)
    return Bar(label, lambda: int(status.st_size * share) if status else None)


def fail(report: Report, as_json: bool) -> int:
    if as_json:
        print_report(report)
    say(f"hamstream: {line(report)}")
    return exits.of_status(report.status)


def wrap(path: str, out: str | None, force: bool, settings: Settings) -> int:
    out = out or (STANDARD if path == STANDARD else path + SUFFIX)
    if os.path.isdir(path):
        raise UsageError(
            f"{path} is a folder: `hamstream protect` covers each file in it, or pipe it "
            "through tar"
        )
    try:
        with (
            open_input(path) as source,
            open_output(out, force, source) as output,
            _bar("wrapping", source) as bar,
        ):
            size = encode(source, output, settings, bar, may_fork=True)
    except OSError as error:
        return fail(failure(path, error), False)
    if out != STANDARD:
        stored = settings.identity(0, size, None).stored_size(size)
        added = (
            f"+{100 * (stored / size - 1):.1f}%"
            if size > 65536
            else f"+{format_size(stored - size)}"
        )
        say(f"{out}: {format_size(size)} wrapped ({added})")
    return exits.OK


def unwrap(path: str, out: str | None, force: bool, salvage: bool, as_json: bool) -> int:
    if out is None and path == STANDARD:
        out = STANDARD
    if out == STANDARD and as_json:
        raise UsageError("--json and the data cannot share standard output: add -o FILE")
    try:
        with open_input(path) as source:
            out = out or _unwrapped_name(path, source)
            with open_output(out, force, source) as output, _bar("unwrapping", source, 0.93) as bar:
                report = decode(source, output, path, salvage=salvage, progress=bar)
    except UsageError:
        raise
    except (HamstreamError, OSError) as error:
        return fail(failure(path, error), as_json)
    if report.status == "lost":
        written = "the output stops before the damage" if out == STANDARD else "nothing was written"
        advice = (
            "the output has zeros there"
            if salvage
            else f"{written}; --salvage writes all that is intact"
        )
        return fail(report._replace(message=f"{report.message}; {advice}"), as_json)
    if as_json:
        print_report(report)
    elif out != STANDARD or report.status != "clean" or report.message:
        say(line(report) + ("" if out == STANDARD else f"; wrote {out}"))
    return exits.OK


def _unwrapped_name(path: str, source: BinaryIO) -> str:
    if path.lower().endswith(SUFFIX) and os.path.basename(path).lower() != SUFFIX:
        return path[: -len(SUFFIX)]
    reader_for(source).require_wrapped()  # not being ours at all is the better thing to say
    raise UsageError(f"{path} does not end in {SUFFIX}, so name the output with -o")
