"""Runs `hamstream` in a process of its own, forked from one that has done its imports.

Loading Python's modules, and taking them down again, is most of a short command's time, and the
tests run thousands. So a *template* process loads them once, and forks a child for each command.
The manual's examples, and anything that measures memory or has unusual settings, start cold.

The test's process and the template talk over a socket. A request either starts a child, and is
answered with its id, or polls one, and is answered with its exit code if it has ended.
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
import time
from contextlib import suppress
from functools import cache
from typing import NamedTuple

# A child ends itself shortly before pytest would give up on its test.
CHILD_TIMEOUT = 170
_POLL_INTERVAL = 0.002
_MAX_MESSAGE = 1 << 20

# What each kind of template loads, beside the command line itself. There are two kinds because a
# fork costs more the more is loaded, and file commands need nothing of asyncio or TLS.
_MODULES = {
    "commands": [
        "hamstream.files.run.copy_out",
        "hamstream.files.run.set_check",
        "hamstream.files.run.set_run",
        "hamstream.files.run.set_update",
        "hamstream.files.run.sidecar_update",
        "hamstream.files.run.undo",
        "hamstream.files.sets.info",
        "hamstream.format.v1",
        "hamstream_service.files.batch",
        "hamstream_service.files.convert",
        "hamstream_service.files.info",
        "pathspec",
        "platformdirs",
    ],
    "daemons": [
        "hamstream_service.daemon.build",
        "hamstream_service.daemon.process",
        "hamstream_service.daemon.proxy",
        "hamstream_service.daemon.udp_proxy",
        "hamstream_service.noise.tcp_noise",
        "hamstream_service.noise.udp_relay",
    ],
}


class StartRequest(NamedTuple):
    command: list[str]
    folder: str
    environment: dict[str, str]
    umask: int


class Template:
    """The test's side of a template. That ends when its socket does, and so with this process."""

    def __init__(self, kind):
        self._socket, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        self._lock = threading.Lock()
        with theirs:
            self._process = subprocess.Popen([sys.executable, "-P", __file__, kind], stdin=theirs)
        atexit.register(self._close)

    def ask(self, request, descriptors=()):
        with self._lock:
            socket.send_fds(self._socket, [pickle.dumps(request)], descriptors)
            return pickle.loads(self._socket.recv(_MAX_MESSAGE))

    def _close(self):
        self._socket.shutdown(socket.SHUT_WR)
        self._process.wait(timeout=10)
        self._socket.close()


_template = cache(Template)


class WarmProcess:
    """As much of `subprocess.Popen` as the tests use. `streams` are three file descriptors."""

    def __init__(self, command, streams, *, kind):
        umask = os.umask(0o077)
        os.umask(umask)
        request = StartRequest(command, os.getcwd(), dict(os.environ), umask)
        self.args = command
        self.returncode = None
        self._template = _template(kind)
        self.pid = self._template.ask(tuple(request), streams)

    def poll(self):
        if self.returncode is None:
            self.returncode = self._template.ask(self.pid)
        return self.returncode

    def wait(self, timeout=CHILD_TIMEOUT):
        deadline = time.monotonic() + timeout
        while self.poll() is None:
            if time.monotonic() > deadline:
                raise subprocess.TimeoutExpired(self.args, timeout)
            time.sleep(_POLL_INTERVAL)
        return self.returncode

    def send_signal(self, number):
        # Until a poll has reaped the child, no other process can have its id.
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def run(command, stdin):
    """As `subprocess.run`, with `input` and `capture_output`."""
    child_input, feed = os.pipe()
    drain, child_output = os.pipe()
    with tempfile.TemporaryFile() as errors, open(drain, "rb") as output:
        streams = [child_input, child_output, errors.fileno()]
        process = WarmProcess(command, streams, kind="commands")
        os.close(child_input)
        os.close(child_output)
        threading.Thread(target=_feed, args=(feed, stdin), daemon=True).start()
        stdout = output.read()
        code = process.wait()
        errors.seek(0)
        return subprocess.CompletedProcess(command, code, stdout, errors.read())


def _feed(descriptor, data):
    with suppress(BrokenPipeError), open(descriptor, "wb") as pipe:
        pipe.write(data)


# All that follows runs in the template, or in its children.


def _load(kind):
    """Do once what every start would repeat."""
    import typer

    for module in _MODULES[kind]:
        importlib.import_module(module)
    # Typer imports pydantic when it first converts a value, and builds all commands on each call.
    typer.main.get_command = cache(typer.main.get_command)
    typer.main.get_command(importlib.import_module("hamstream_service.cli.app").app)
    trial = typer.Typer()
    trial.command()(lambda number=1: None)
    trial([], standalone_mode=False)
    gc.freeze()  # Or each child would copy every page as it collects.


def _serve():
    """Answer requests until there are no more. Only a child returns, with its request."""
    requests = socket.socket(fileno=os.dup(0))
    while True:
        message, streams, *_ = socket.recv_fds(requests, _MAX_MESSAGE, maxfds=3)
        if not message:
            sys.exit()
        request = pickle.loads(message)
        if isinstance(request, int):
            ended, status = os.waitpid(request, os.WNOHANG)
            requests.send(pickle.dumps(os.waitstatus_to_exitcode(status) if ended else None))
            continue
        child = os.fork()
        if child == 0:
            requests.close()
            for number, stream in enumerate(streams):
                os.dup2(stream, number)
        for stream in streams:
            os.close(stream)
        if child == 0:
            return StartRequest(*request)
        requests.send(pickle.dumps(child))


def _become(request):
    """Take on all that a new process would have inherited from the test."""
    sys.argv = request.command
    os.chdir(request.folder)
    os.umask(request.umask)
    os.environ.clear()
    os.environ.update(request.environment)
    # Python's own objects remember what kind of file each stream was.
    sys.stdin = os.fdopen(0, "r", closefd=False)
    sys.stdout = os.fdopen(1, "w", closefd=False)
    sys.stderr = os.fdopen(2, "w", buffering=1, errors="backslashreplace", closefd=False)
    signal.alarm(CHILD_TIMEOUT)


def _exit_quickly(code):
    """As Python exits, but without freeing each object, which would copy every shared page."""
    threading._shutdown()
    atexit._run_exitfuncs()
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(code)


if __name__ == "__main__":
    from hamstream_service.__main__ import main

    _load(kind=sys.argv[1])
    _become(_serve())
    try:
        main()
    except SystemExit as leaving:
        exit_code = leaving.code
    _exit_quickly(exit_code)
