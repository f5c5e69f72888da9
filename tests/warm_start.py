"""Runs `hamstream` in a process of its own, forked from one that has done its imports.

Loading takes most of a short command's time, and the tests run about a thousand. The daemons, the
manual's examples and anything with unusual settings still start from nothing.
"""

import atexit
import gc
import importlib
import os
import pickle
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from functools import cache

_SECONDS = 170
_lock = threading.Lock()


@cache
def _parent():
    """It ends when its socket does, and so with this process."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        process = subprocess.Popen([sys.executable, "-P", __file__], stdin=theirs)
    atexit.register(ours.close)
    atexit.register(process.wait, 10)
    atexit.register(ours.shutdown, socket.SHUT_WR)
    return ours


def _feed(descriptor, data):
    with suppress(BrokenPipeError), open(descriptor, "wb") as pipe:
        pipe.write(data)


def run(command, stdin):
    """As `subprocess.run`, with `input` and `capture_output`."""
    os.umask(umask := os.umask(0o077))
    request = pickle.dumps((command, os.getcwd(), dict(os.environ), umask))
    (child_in, feed), (drain, child_out) = os.pipe(), os.pipe()
    with _lock, tempfile.TemporaryFile() as errors, open(drain, "rb") as output:
        line = _parent()
        socket.send_fds(line, [request], [child_in, child_out, errors.fileno()])
        os.close(child_in)
        os.close(child_out)
        threading.Thread(target=_feed, args=(feed, stdin), daemon=True).start()
        stdout, code = output.read(), int(line.recv(16))
        errors.seek(0)
        return subprocess.CompletedProcess(command, code, stdout, errors.read())


def _serve():
    """Returns only in a child, which is then ready to be the command."""
    line = socket.socket(fileno=os.dup(0))
    while (message := socket.recv_fds(line, 1 << 20, 3))[0]:
        request, streams, *_ = message
        if not (child := os.fork()):
            line.close()
            for number, stream in enumerate(streams):
                os.dup2(stream, number)
        for stream in streams:
            os.close(stream)
        if not child:
            return pickle.loads(request)
        line.send(b"%d" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    sys.exit()


def _warm_up():
    """Does once what every start would repeat."""
    import typer

    for module in "batch", "convert", "info":
        importlib.import_module(f"hamstream_service.files.{module}")
    for module in "sidecar_update", "set_run", "set_check", "set_update", "undo", "copy_out":
        importlib.import_module(f"hamstream.files.run.{module}")
    importlib.import_module("hamstream.files.sets.info")
    importlib.import_module("hamstream.format.v1")
    # Typer imports pydantic when it first converts a value, and builds all commands on each call.
    typer.main.get_command = cache(typer.main.get_command)
    typer.main.get_command(importlib.import_module("hamstream_service.cli.app").app)
    trial = typer.Typer()
    trial.command()(lambda number=1: None)
    trial([], standalone_mode=False)


if __name__ == "__main__":
    from hamstream_service.__main__ import main

    _warm_up()
    gc.freeze()  # or each child would copy every page as it collects
    sys.argv, folder, environment, umask = _serve()
    os.chdir(folder)
    os.umask(umask)
    os.environ.clear()
    os.environ.update(environment)
    # Python's own objects remember what kind of file each stream was.
    sys.stdin, sys.stdout = (open(n, mode, closefd=False) for n, mode in enumerate("rw"))  # noqa: SIM115
    sys.stderr = open(2, "w", 1, errors="backslashreplace", closefd=False)  # noqa: SIM115
    signal.alarm(_SECONDS)
    main()
