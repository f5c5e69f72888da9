"""What users ask of files. Internal: the public names are in `hamstream`.

    api                       the public functions
    run/                      carries out a request: protect, verify, repair
    wrapped/ sidecar/ sets/   the three kinds of protection: they read and write, and decide nothing
    container/ walk           what those share: scanning and encoding; listing a tree
    policy/                   every decision, as pure functions
    report names              what is said of a file; what our own files are called

Each line imports only from those below it.
"""

from hamstream.files.container.encoding import encode
from hamstream.files.container.info import read_info
from hamstream.files.container.reading import reader_for
from hamstream.files.names import SUFFIX, is_sidecar, subject_of
from hamstream.files.policy.advice import advise, need_of
from hamstream.files.policy.bundles import by_folder
from hamstream.files.policy.describe import dropped_reports
from hamstream.files.policy.guards import Limits
from hamstream.files.policy.outcomes import (
    Outcome,
    Remark,
    Result,
    Scrubbed,
    SetInfo,
    Skipped,
    SkipReason,
    Stopped,
    Strength,
    Updated,
)
from hamstream.files.policy.summary import Rename, bundle_renames, describe_renames, summarise
from hamstream.files.report import Report, failure, is_routine
from hamstream.files.run.dispatch import describe_set, perform, total_size
from hamstream.files.run.requests import ProtectRequest, RepairRequest, Request, VerifyRequest
from hamstream.files.run.workers import Workers
from hamstream.files.wrapped.unwrap import decode, verify_stream

__all__ = [
    "SUFFIX",
    "Limits",
    "Outcome",
    "ProtectRequest",
    "Remark",
    "Rename",
    "RepairRequest",
    "Report",
    "Request",
    "Result",
    "Scrubbed",
    "SetInfo",
    "SkipReason",
    "Skipped",
    "Stopped",
    "Strength",
    "Updated",
    "VerifyRequest",
    "Workers",
    "advise",
    "bundle_renames",
    "by_folder",
    "decode",
    "describe_renames",
    "describe_set",
    "dropped_reports",
    "encode",
    "failure",
    "is_routine",
    "is_sidecar",
    "need_of",
    "perform",
    "read_info",
    "reader_for",
    "subject_of",
    "summarise",
    "total_size",
    "verify_stream",
]
