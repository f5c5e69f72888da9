"""`info`: how a file or a tree is protected, without reading its data."""

from __future__ import annotations

import os

from hamstream import files
from hamstream.errors import FileError, HamstreamError, UsageError
from hamstream.files import Report, SetInfo, failure, read_info, subject_of
from hamstream.format import Summary
from hamstream_service import exits
from hamstream_service.files.convert import STANDARD, fail, open_input
from hamstream_service.files.reporting import (
    any_part,
    fields_of,
    iso_time,
    local_time,
    what_rebuild_gains,
)
from hamstream_service.text import plain, print_json, table
from hamstream_service.units import count_of, format_size


def show_info(path: str, *, parity: str | None, list_files: bool, as_json: bool) -> int:
    try:
        found = None if path == STANDARD else files.describe_set(path, parity)
        if found and list_files:
            _list_files(found, as_json=as_json)
        elif found:
            _show_set(path, found, as_json=as_json)
        elif os.path.isdir(path):
            raise FileError("it is a folder with no set: `hamstream verify` reports on its files")
        elif list_files:
            raise UsageError(f"--list is for a tree with a set, which does not speak for {path}")
        else:
            _show_file(path, as_json=as_json)
    except (UsageError, BrokenPipeError):
        raise
    except (HamstreamError, OSError) as error:
        return fail(failure(path, error), as_json=as_json)
    return exits.OK


def _print_facts(report: Report, facts: dict[str, object]) -> None:
    print_json(fields_of(report) | {"damaged_ranges": []} | facts)


def _list_files(found: SetInfo, *, as_json: bool) -> None:
    for path, size, mtime_ns in found.files:
        if as_json:
            print_json({"path": path, "size": size, "modified": iso_time(mtime_ns)})
        else:
            print(f"{size:>15,}  {local_time(mtime_ns)}  {plain(path)}")


def _show_set(path: str, found: SetInfo, *, as_json: bool) -> None:
    strength = found.strength
    oldest = found.oldest_check_ns
    if as_json:
        facts: dict[str, object] = {
            "kind": "set",
            "format_version": found.version,
            "file_count": found.file_count,
            "size": found.size,
            "stored_size": found.stored_size,
            "redundancy": found.redundancy,
            "excludes": found.excludes,
            "updated": iso_time(found.updated_ns),
            "oldest_check": iso_time(oldest) if oldest else None,
            "survives": strength.survives,
        }
        _print_facts(Report(path, "protected", margin=strength.margin), facts)
        return
    groups = count_of(found.group_count, "group")
    # Rounded down, since it is a promise.
    per_mille = 1000 * strength.survives // max(1, found.size)
    rows = [
        ("tree", found.root),
        ("kind", f"set, version {found.version}, in {found.folder}"),
        ("data", f"{count_of(found.file_count, 'file')}, {format_size(found.size)}"),
        ("stored", f"{format_size(found.stored_size)} in {groups}"),
        ("redundancy", f"{found.redundancy * 100:g}%"),
        ("excludes", "  ".join(found.excludes) or "nothing"),
        ("updated", local_time(found.updated_ns)),
        ("oldest check", local_time(oldest) if oldest else "not known"),
        ("survives", f"{any_part(strength.survives)} ({per_mille / 10:.1f}%)"),
    ]
    if strength.rebuild:
        rows.append(("upgrade", what_rebuild_gains(strength)))
    rows.append(("checked", "the manifest only: `hamstream verify` reads the data"))
    print(table(rows, left=2))


def _show_file(path: str, *, as_json: bool) -> None:
    container = path if path == STANDARD else subject_of(path).container
    with open_input(container) as source:
        identity, size, stored, members = read_info(source)
    summary = identity.summary(size if members == 1 else identity.size)
    facts: dict[str, object] = {
        "kind": "sidecar" if identity.sidecar else "wrapped",
        "format_version": identity.version,
        "size": size,
        "stored_size": stored,
        "code": "extended" if summary.extended else "hamming",
        "r": summary.r,
        "row_size": summary.row_size,
        "stripes": summary.stripes,
        "burst": summary.longest_hole,
        "redundancy": summary.redundancy,
    }
    if as_json:
        _print_facts(Report(path, "protected"), facts)
        return
    kind = f"{facts['kind']}, format {identity.version}"
    if members > 1:
        kind += f"; the first of {members:,} that are joined"
    hole = format_size(summary.longest_hole)
    rows = [
        ("file", path),
        ("kind", kind),
        ("data", "size unknown until it is read" if size is None else _exact_size(size)),
        ("stored", "unknown" if stored is None else _exact_size(stored)),
        ("code", _describe_code(summary)),
        ("rows", format_size(summary.row_size)),
        ("survives", f"a hole of {hole} in each {format_size(summary.stripe_length)}"),
        ("checked", "headers only: `hamstream verify` reads the data"),
    ]
    print(table(rows, left=2))


def _exact_size(size: int) -> str:
    return f"{format_size(size)} ({size:,})"


def _describe_code(summary: Summary) -> str:
    length = 2**summary.r - 1
    dimension = length - summary.r
    if summary.extended:
        text = f"extended ({length + 1},{dimension}), r = {summary.r}"
    else:
        text = f"hamming ({length},{dimension}), r = {summary.r}"
    if summary.redundancy:
        return f"{summary.redundancy * 100:g}% redundancy in two layers, {text}"
    return text
