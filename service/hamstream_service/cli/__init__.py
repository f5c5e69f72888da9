"""The command line: it parses and prints, nothing else."""

from __future__ import annotations

import gc
import os
import signal
import sys
from collections.abc import Callable

from hamstream.errors import HamstreamError, explain
from hamstream_service import exits
from hamstream_service.text import say

# With Python's 5 ms, the thread that reads would wait that long for the one that encodes.
_THREAD_SWITCH_SECONDS = 0.0005
_STANDARD_OUTPUT = 1


def main() -> None:
    _replace_closed_streams()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    sys.setswitchinterval(_THREAD_SWITCH_SECONDS)
    signal.signal(signal.SIGTERM, _exit_tidily)
    sys.unraisablehook = _unraisable
    try:
        sys.exit(guarded(_run))
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # There is nothing left to interrupt.


def _replace_closed_streams() -> None:
    """Take the place of each closed standard stream, or the next file opened would take it.

    Input and output are opened the wrong way round, so that using them is still an error.
    """
    if sys.stdin is None:
        sys.stdin = os.fdopen(os.open(os.devnull, os.O_WRONLY), "r")
    if sys.stdout is None:
        sys.stdout = os.fdopen(os.open(os.devnull, os.O_RDONLY), "w")
    if sys.stderr is None:
        sys.stderr = os.fdopen(os.open(os.devnull, os.O_WRONLY), "w")


def _exit_tidily(signal_number: int, frame: object) -> None:
    """Leave by an exception, so that half-written outputs are removed on the way."""
    sys.exit(exits.of_signal(signal_number))


def _unraisable(event: sys.UnraisableHookArgs) -> None:
    """Python prints and forgets a Ctrl-C that lands in a finalizer, as imports have many of."""
    if event.exc_type is KeyboardInterrupt:
        os._exit(exits.INTERRUPTED)
    sys.__unraisablehook__(event)


def _run() -> int:
    gc.disable()  # until a command begins: starting makes many objects, and no garbage
    from hamstream_service.cli.app import app

    # On Windows, Typer would expand the wildcards of --exclude too.
    app(prog_name="hamstream", windows_expand_args=False)
    return exits.OK


def guarded(command: Callable[[], int]) -> int:
    """The command's exit code. An error becomes one line and its code."""
    try:
        code = command()
        sys.stdout.flush()
    except KeyboardInterrupt:
        return exits.INTERRUPTED
    except RuntimeError as error:  # Python 3.11 wraps a Ctrl-C that comes as a class is built
        if isinstance(error.__cause__, KeyboardInterrupt):
            return exits.INTERRUPTED
        raise
    except (HamstreamError, OSError, MemoryError) as error:
        if not isinstance(error, BrokenPipeError):
            say(f"hamstream: {explain(error)}")
        try:
            sys.stdout.flush()
        except OSError:  # or Python would try again as it exits, and complain
            os.dup2(os.open(os.devnull, os.O_WRONLY), _STANDARD_OUTPUT)
        return exits.of_error(error)
    return code
