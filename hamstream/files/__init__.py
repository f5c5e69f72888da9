"""What users ask of files. Internal: the public names are in `hamstream`.

A repair passes through four steps, each once: `scan` reads and returns findings, `classify` tells
rot from an edit, `plan` chooses the changes, and `repair` has `storage` record and apply them.
`verify` stops after the second.
"""

from hamstream.files.batch import run, total_size
from hamstream.files.info import read_info
from hamstream.files.job import Job
from hamstream.files.names import SUFFIX, is_sidecar, sidecar_of, subject_of
from hamstream.files.protect import Strength
from hamstream.files.reading import reader_for
from hamstream.files.report import Report, failure, is_routine
from hamstream.files.scan import scan_stream
from hamstream.files.walk import Remark, Skipped
from hamstream.files.wrap import decode, encode

__all__ = [
    "SUFFIX",
    "Job",
    "Remark",
    "Report",
    "Skipped",
    "Strength",
    "decode",
    "encode",
    "failure",
    "is_routine",
    "is_sidecar",
    "read_info",
    "reader_for",
    "run",
    "scan_stream",
    "sidecar_of",
    "subject_of",
    "total_size",
]
