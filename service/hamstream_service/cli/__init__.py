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


def main() -> None:
    for name, mode in ("stdin", "w"), ("stdout", "r"), ("stderr", "w"):
        # Take the place of a closed stream, or the next file opened would be taken for it.
        if getattr(sys, name) is None:
            descriptor = os.open(os.devnull, os.O_WRONLY if mode == "w" else os.O_RDONLY)
            setattr(sys, name, open(descriptor, "r" if name == "stdin" else "w"))  # noqa: SIM115
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    sys.setswitchinterval(0.0005)  # or the thread that reads waits 5 ms for the one that encodes
    signal.signal(
        signal.SIGTERM, lambda number, _: sys.exit(128 + number)
    )  # tidy up on the way out
    sys.unraisablehook = _unraisable
    try:
        sys.exit(guarded(_run))
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # there is nothing left to interrupt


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
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        return exits.of_error(error)
    return code
