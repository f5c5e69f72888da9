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

STANDARD = "-"  # As a path, standard input or output.
_STANDARD_INPUT = 0
_STANDARD_OUTPUT = 1

# In a smaller file the headers dominate, and a percentage would alarm for no reason.
_MIN_SIZE_FOR_PERCENTAGE = 64 * 1024
# How much of a wrapped file is data, at the default redundancy. Only the progress bar uses it.
_USUAL_DATA_SHARE = 0.93


def open_input(path: str) -> BinaryIO:
    if path != STANDARD:
        return open(path, "rb", buffering=0)
    if os.isatty(_STANDARD_INPUT):
        raise UsageError("name a file, or pipe data in; --help shows examples")
    return open(_STANDARD_INPUT, "rb", buffering=0, closefd=False)


def open_output(path: str, source: BinaryIO, *, force: bool) -> Output:
    """An output that is not the file that `source` reads."""
    if path != STANDARD:
        return create(path, replace=force, source=source)
    if os.isatty(_STANDARD_OUTPUT):
        raise UsageError("binary data is not written to a terminal: use -o FILE, or a pipe")
    output = open(_STANDARD_OUTPUT, "wb", buffering=0, closefd=False)  # noqa: SIM115
    source_status = status_of(source)
    output_status = status_of(output)
    if source_status and output_status and os.path.samestat(source_status, output_status):
        raise UsageError("standard output is the input file: choose another name")
    return Output(output, "standard output")


def _bar(label: str, source: BinaryIO, *, data_share: float = 1) -> Bar:
    status = status_of(source)
    return Bar(label, lambda: int(status.st_size * data_share) if status else None)


def fail(report: Report, *, as_json: bool) -> int:
    """Print a report of failure, and return its exit code."""
    if as_json:
        print_report(report)
    say(f"hamstream: {line(report)}")
    return exits.of_status(report.status)


def wrap(path: str, out: str | None, settings: Settings, *, force: bool) -> int:
    if not out:
        out = STANDARD if path == STANDARD else path + SUFFIX
    if os.path.isdir(path):
        raise UsageError(
            f"{path} is a folder: `hamstream protect` covers each file in it, or pipe it "
            "through tar"
        )
    try:
        with (
            open_input(path) as source,
            open_output(out, source, force=force) as output,
            _bar("wrapping", source) as bar,
        ):
            size = encode(source, output, settings, bar, may_fork=True)
    except OSError as error:
        return fail(failure(path, error), as_json=False)
    if out != STANDARD:
        say(f"{out}: {format_size(size)} wrapped (+{_overhead(size, settings)})")
    return exits.OK


def _overhead(size: int, settings: Settings) -> str:
    stored = settings.identity(0, size, None).stored_size(size)
    if size > _MIN_SIZE_FOR_PERCENTAGE:
        return f"{100 * (stored / size - 1):.1f}%"
    return format_size(stored - size)


def unwrap(path: str, out: str | None, *, force: bool, salvage: bool, as_json: bool) -> int:
    if out is None and path == STANDARD:
        out = STANDARD
    if out == STANDARD and as_json:
        raise UsageError("--json and the data cannot share standard output: add -o FILE")
    try:
        with open_input(path) as source:
            out = out or _unwrapped_name(path, source)
            with (
                open_output(out, source, force=force) as output,
                _bar("unwrapping", source, data_share=_USUAL_DATA_SHARE) as bar,
            ):
                report = decode(source, output, path, salvage=salvage, progress=bar)
    except UsageError:
        raise
    except (HamstreamError, OSError) as error:
        return fail(failure(path, error), as_json=as_json)
    if report.status == "lost":
        message = f"{report.message}; {_what_became_of(out, salvage=salvage)}"
        return fail(report._replace(message=message), as_json=as_json)
    if as_json:
        print_report(report)
    elif out != STANDARD:
        say(f"{line(report)}; wrote {out}")
    elif report.status != "clean" or report.message:
        say(line(report))
    return exits.OK


def _what_became_of(out: str, *, salvage: bool) -> str:
    """What happened to the output, given that part of the data is lost."""
    if salvage:
        return "the output has zeros there"
    written = "the output stops before the damage" if out == STANDARD else "nothing was written"
    return f"{written}; --salvage writes all that is intact"


def _unwrapped_name(path: str, source: BinaryIO) -> str:
    if path.lower().endswith(SUFFIX) and os.path.basename(path).lower() != SUFFIX:
        return path[: -len(SUFFIX)]
    # If it is not a wrapped file at all, that is the better thing to say.
    reader_for(source).require_wrapped()
    raise UsageError(f"{path} does not end in {SUFFIX}, so name the output with -o")
