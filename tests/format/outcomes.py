"""Finding the heads of a wrapped file, and judging what comes of unwrapping it."""

import re

import hamstream
from tests.files.containers import unwrap
from tests.files.trials import with_gaps

DESCRIPTOR_SIZE = 84
REPEATS = 5
HEAD_SIZE = REPEATS * DESCRIPTOR_SIZE


def outcome(damaged, data):
    """Returns "right", "salvaged" or "refused". Fails if anything but `data` is called intact."""
    try:
        written, report = unwrap(damaged, salvage=True)
    except hamstream.HamstreamError:
        return "refused"
    if report.status == "lost":
        assert written == with_gaps(data, len(written), report)
        return "salvaged"
    assert written == data
    return "right"


def head_positions(wrapped):
    magic_and_version = re.escape(wrapped[:10])
    descriptors = [match.start() for match in re.finditer(magic_and_version, wrapped)]
    return descriptors[::REPEATS]
