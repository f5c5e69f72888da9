"""Runs `protect`, `verify` or `repair` on the paths that were named, and gives the exit code."""

from __future__ import annotations

import gc
import os
from collections.abc import Iterator, Sequence

from hamstream import files
from hamstream.errors import HamstreamError, UsageError
from hamstream.files import (
    Outcome,
    ProtectRequest,
    RepairRequest,
    Request,
    Result,
    VerifyRequest,
    Workers,
)
from hamstream_service import exits
from hamstream_service.files.attention import Attention
from hamstream_service.files.convert import STANDARD, open_input
from hamstream_service.files.display import Display, DisplayOptions
from hamstream_service.files.progress import Bar
from hamstream_service.files.tally import Tally
from hamstream_service.text import say

# A tree makes a few objects for each file, which all live to the end. At Python's usual 700, the
# collector spends a tenth of the run in looking through them.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def run(request: Request, paths: Sequence[str], options: DisplayOptions, *, jobs: int = 1) -> int:
    _check_paths(request, paths)
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    is_one_file = len(paths) == 1 and not os.path.isdir(paths[0])
    display = Display(request, options, is_one_file=is_one_file)
    reported_paths = paths
    if isinstance(request, RepairRequest) and request.output and not request.dry_run:
        reported_paths = [request.output]
    tally = Tally(request, reported_paths)
    attention = Attention(request, reported_paths)

    bar = Bar(request.verb, lambda: files.total_size(request, paths) or None, quiet=options.quiet)
    with bar, Workers(bar, jobs=1 if is_one_file else jobs, may_fork=True) as workers:
        if paths[0] == STANDARD:
            outcomes = _verify_standard_input(bar)
        else:
            outcomes = files.perform(request, paths, workers)
        for outcome in outcomes:
            display.add(outcome)
            tally.add(outcome)
            attention.add(outcome)

    is_well = tally.exit_code == exits.OK and not display.has_spoken_of_trouble
    if options.quiet and is_well:
        return exits.OK
    display.finish()
    # A name that is not there may be a whole folder that a set remembers.
    has_many_files = not is_one_file or tally.file_count > 1
    if has_many_files:
        say(tally.summary())
    for line in tally.closing_lines(as_json=options.as_json):
        say(line)
    if has_many_files and not options.as_json:
        attention.show()
    return tally.exit_code


def _check_paths(request: Request, paths: Sequence[str]) -> None:
    if STANDARD in paths and (len(paths) > 1 or not isinstance(request, VerifyRequest)):
        raise UsageError("only `verify -`, with no other path, reads standard input")
    if isinstance(request, ProtectRequest) and len(paths) == 1 and files.is_sidecar(paths[0]):
        raise UsageError(f"{paths[0]} is a sidecar, which protects itself: name the original")


def _verify_standard_input(bar: Bar) -> Iterator[Outcome]:
    try:
        yield Result(files.verify_stream(open_input(STANDARD), STANDARD, bar))
    except (HamstreamError, OSError, MemoryError) as error:
        yield Result(files.failure(STANDARD, error))
