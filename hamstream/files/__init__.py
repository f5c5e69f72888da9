"""What users ask of files. Internal: the public names are in `hamstream`.

A repair passes through four steps, each once: `scan` reads and returns findings, `classify` tells
rot from an edit, `plan` chooses the changes, and `repair` has `storage` record and apply them.
`verify` stops after the second.
"""

from hamstream.files.container.encoding import encode
from hamstream.files.container.info import read_info
from hamstream.files.container.reading import reader_for
from hamstream.files.names import SUFFIX, is_sidecar, sidecar_of, subject_of
from hamstream.files.report import Report, failure, is_routine
from hamstream.files.run.batch import perform, total_size
from hamstream.files.run.job import Job
from hamstream.files.run.protect import Strength
from hamstream.files.walk import Remark, Skipped
from hamstream.files.wrapped.unwrap import decode, verify_stream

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
    "perform",
    "read_info",
    "reader_for",
    "sidecar_of",
    "subject_of",
    "total_size",
    "verify_stream",
]
