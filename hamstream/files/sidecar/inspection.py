"""Reads what a sidecar says of its file."""

from __future__ import annotations

import os

from hamstream.errors import DamageError, FormatError
from hamstream.files.container.reading import reader_for
from hamstream.files.container.scan import Scan
from hamstream.files.policy.findings import Evidence
from hamstream.files.policy.times import is_same_time
from hamstream.files.sidecar import old_note
from hamstream.format import Identity
from hamstream.storage.access import open_regular
from hamstream.storage.journal import unfinished_repair


def evidence_in(scan: Scan) -> Evidence | None:
    """The evidence on the original. None if the scan is of a wrapped file, which has none."""
    original = scan.files.original
    if original is None or scan.original is None:
        return None
    evidence = Evidence(scan.findings, scan.original)
    if evidence.is_intact:
        return evidence
    has_open_record = unfinished_repair(original.path, original.source) is not None
    has_old_note = old_note.explains(original.path, scan.findings, scan.identity.file_id)
    return Evidence(scan.findings, scan.original, interrupted=has_open_record or has_old_note)


def identity_of(sidecar: str) -> Identity:
    with open_regular(sidecar) as file:
        return reader_for(file).identity


def identity_if_current(sidecar: str, original: os.stat_result) -> Identity | None:
    """The sidecar's identity, if it is whole and was made for the file as it now stands.

    Only its headers are read.
    """
    try:
        identity = identity_of(sidecar)
    except (DamageError, FormatError):
        return None
    is_current = (
        identity.size == original.st_size
        and identity.stamp is not None
        and is_same_time(original.st_mtime_ns, identity.stamp.mtime_ns)
        and os.path.getsize(sidecar) == identity.stored_size(original.st_size)
    )
    return identity if is_current else None
