"""The public functions for files."""

from __future__ import annotations

import builtins
import io
import os
from collections.abc import Iterable
from typing import IO, Any, BinaryIO, Literal, TextIO, TypeAlias, cast, overload

from hamstream.errors import DamageError, UsageError
from hamstream.files.container.encoding import new_file_id
from hamstream.files.policy.guards import Limits
from hamstream.files.policy.outcomes import Result, Skipped, Stopped
from hamstream.files.policy.summary import folder_report
from hamstream.files.report import Report
from hamstream.files.run.dispatch import perform
from hamstream.files.run.requests import ProtectRequest, RepairRequest, Request, VerifyRequest
from hamstream.files.run.workers import Workers
from hamstream.files.wrapped.fileobj import WrappedReader, WrappedText, WrappedWriter
from hamstream.files.wrapped.unwrap import decode
from hamstream.format import Settings, choose_settings, encoder_for, feed
from hamstream.modes import PERMISSION_BITS
from hamstream.storage.access import file_errors
from hamstream.storage.output import Output, create

Path: TypeAlias = str | bytes | os.PathLike[str] | os.PathLike[bytes]
Bytes: TypeAlias = bytes | bytearray | memoryview

_MODES = ("r", "rb", "rt", "w", "wb", "wt", "x", "xb", "xt")


def wrap(
    data: Bytes,
    *,
    r: int | None = None,
    extended: bool = True,
    sector: int | None = None,
    burst: int | None = None,
    redundancy: float | None = None,
    format: int | None = None,
) -> bytes:
    """`data` with the parity and checks that let `unwrap` bring it back after damage.

    `redundancy` is how much parity to add, from 0.02 to 0.5; the default is 0.07. The first four
    options are those of format 1, and choose it: `r` and `extended` for the Hamming code, `sector`
    for the medium's unit of loss, and `burst` for the longest hole to survive, in bytes.
    """
    view = _view(data)
    wrapped = io.BytesIO()
    settings = choose_settings(
        r=r, extended=extended, sector=sector, burst=burst, redundancy=redundancy, version=format
    )
    identity = settings.identity(new_file_id(), view.nbytes, stamp=None)
    encoder = encoder_for(identity, wrapped.writelines)
    feed(encoder, view)
    encoder.finish()
    return wrapped.getvalue()


def unwrap(data: Bytes) -> bytes:
    """The bytes that were wrapped. Raises DamageError if any of them cannot be had."""
    source = io.BytesIO(data if isinstance(data, bytes) else _view(data))
    result = io.BytesIO()
    report = decode(source, Output(result), name="")
    if report.status == "lost":
        raise DamageError(report.message, report.lost_ranges)
    return result.getvalue()


def _view(data: Bytes) -> memoryview:
    """A contiguous view of `data`, which is copied only if it has none."""
    try:
        view = memoryview(data)
    except TypeError:
        raise UsageError(f"data must be bytes, not {type(data).__name__}") from None
    return view if view.c_contiguous and view.nbytes else memoryview(view.tobytes())


def protect(
    path: Path,
    *,
    update: bool = False,
    force: bool = False,
    exclude: Iterable[str] = (),
    redundancy: float | None = None,
    format: int | None = None,
    set: bool = False,
    parity: Path | None = None,
    dry_run: bool = False,
    max_missing: int | float | None = None,
    max_changed: int | float | None = None,
    rebuild: bool = False,
) -> Report:
    """Write the sidecar `path` + ".hampar", or one for each file in a folder.

    `update` renews a sidecar after an edit, or to change its `redundancy` or `format`, but only
    with `force` over what looks like rot. `set` makes one recovery set for a folder instead, and
    `parity` keeps that in another folder. `rebuild` verifies a set's files and assigns them to
    groups anew.

    An update changes nothing if more files are gone than `max_missing`, or have changed than
    `max_changed`: an int counts files, and a float is a share. `dry_run` only reports the plan.
    """
    request = ProtectRequest(
        update=update,
        force=force,
        exclude=_patterns(exclude),
        redundancy=redundancy,
        version=format,
        as_set=set,
        rebuild=rebuild,
        parity=_name(parity),
        dry_run=dry_run,
        limits=Limits(max_missing=max_missing, max_changed=max_changed),
    )
    return _perform(request, path)


def verify(
    path: Path,
    *,
    exclude: Iterable[str] = (),
    parity: Path | None = None,
    scrub: float | None = None,
) -> Report:
    """Check a wrapped file, a protected file, a sidecar or a folder, changing none of them.

    `scrub` checks only this share of a set: the part that has gone longest unchecked.
    """
    request = VerifyRequest(exclude=_patterns(exclude), parity=_name(parity), scrub=scrub)
    return _perform(request, path)


def repair(
    path: Path,
    *,
    force: bool = False,
    undo: bool = False,
    no_undo: bool = False,
    exclude: Iterable[str] = (),
    parity: Path | None = None,
    from_: Path | None = None,
    dry_run: bool = False,
    output: Path | None = None,
) -> Report:
    """Put a wrapped file, a protected file or a folder right. Only `force` reverts an edit.

    `undo` takes the last repair back, and `no_undo` repairs without keeping a record for that.
    `from_` is a second copy, to take from where the parity is not enough. `dry_run` only reports
    what would be repaired. `output` is a folder for a repaired copy, and leaves the original alone.
    """
    request = RepairRequest(
        force=force,
        undo=undo,
        no_undo=no_undo,
        exclude=_patterns(exclude),
        parity=_name(parity),
        copy=_name(from_),
        output=_name(output),
        dry_run=dry_run,
    )
    return _perform(request, path)


def _name(path: Path | None) -> str | None:
    return None if path is None else os.fsdecode(path)


def _patterns(exclude: Iterable[str]) -> list[str]:
    return [exclude] if isinstance(exclude, str) else list(exclude)


def _perform(request: Request, path: Path) -> Report:
    """Carry out a request on one path, and sum up its outcomes in one report."""
    name = os.fsdecode(path)
    is_protecting = isinstance(request, ProtectRequest)
    is_folder = os.path.isdir(name)
    with file_errors(), Workers(raises=not is_folder) as workers:
        outcomes = perform(request, [name], workers)
        if is_folder:
            return folder_report(name, outcomes, is_protecting=is_protecting)
        # A name that is not there may be a whole folder that a set remembers.
        everything = list(outcomes)
    reports = [each.report for each in everything if isinstance(each, Result | Stopped)]
    if len(reports) == 1:
        return reports[0]
    if not reports and any(isinstance(each, Skipped) for each in everything):
        return Report(name, "unprotected", message="it is excluded, or version control's own")
    return folder_report(name, everything, is_protecting=is_protecting)


@overload
def open(
    file: Path | BinaryIO,
    mode: Literal["r", "rb", "w", "wb", "x", "xb"] = "rb",
    *,
    r: int | None = None,
    extended: bool = True,
    sector: int | None = None,
    burst: int | None = None,
    redundancy: float | None = None,
    format: int | None = None,
) -> BinaryIO: ...
@overload
def open(
    file: Path | BinaryIO,
    mode: Literal["rt", "wt", "xt"],
    *,
    encoding: str | None = None,
    errors: str | None = None,
    newline: str | None = None,
    r: int | None = None,
    extended: bool = True,
    sector: int | None = None,
    burst: int | None = None,
    redundancy: float | None = None,
    format: int | None = None,
) -> TextIO: ...
def open(
    file: Path | BinaryIO,
    mode: str = "rb",
    *,
    encoding: str | None = None,
    errors: str | None = None,
    newline: str | None = None,
    r: int | None = None,
    extended: bool = True,
    sector: int | None = None,
    burst: int | None = None,
    redundancy: float | None = None,
    format: int | None = None,
) -> IO[Any]:
    """Open a wrapped file, by name or around a binary file object, as `gzip.open` would.

    Reading is seekable and corrects as it goes; a read of lost data raises DamageError. A file
    being written takes its name only when it is closed.
    """
    if mode not in _MODES:
        raise UsageError(f"mode must be rb, wb, xb, rt, wt or xt, not {mode!r}")
    is_text = mode.endswith("t")
    if is_text:  # A wrong encoding must fail before any file is replaced.
        io.TextIOWrapper(io.BytesIO(), encoding or "ascii", errors, newline)
    elif (encoding, errors, newline) != (None, None, None):
        raise UsageError("encoding, errors and newline are for the text modes: rt, wt and xt")
    with file_errors():
        if mode.startswith("r"):
            binary = _open_reader(file)
        else:
            settings = choose_settings(
                r=r,
                extended=extended,
                sector=sector,
                burst=burst,
                redundancy=redundancy,
                version=format,
            )
            binary = _open_writer(file, settings, replace=mode.startswith("w"))
    if is_text:
        return WrappedText(binary, io.text_encoding(encoding), errors, newline)
    return binary


def _open_reader(file: Path | BinaryIO) -> BinaryIO:
    if not isinstance(file, str | bytes | os.PathLike):
        return io.BufferedReader(WrappedReader(file, owned=False))
    source = builtins.open(file, "rb", buffering=0)  # noqa: SIM115 (the reader closes it)
    try:
        return io.BufferedReader(WrappedReader(source, owned=True))
    except BaseException:
        source.close()
        raise


def _open_writer(file: Path | BinaryIO, settings: Settings, *, replace: bool) -> BinaryIO:
    if not isinstance(file, str | bytes | os.PathLike):
        return cast(BinaryIO, WrappedWriter(Output(file), settings))
    path = os.fsdecode(file)
    mode = os.stat(path).st_mode & PERMISSION_BITS if os.path.exists(path) else None
    output = create(path, replace=replace)
    return cast(BinaryIO, WrappedWriter(output, settings, name=path, mode=mode))
