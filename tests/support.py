"""Real processes, sockets and damage, for the tests and the benchmarks."""

import io
import json
import os
import re
import shutil
import signal
import socket
import struct
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from random import Random

from hamstream_service.daemon.admin_client import ask
from tests import warm_start

ROOT = Path(__file__).parent.parent
HAMSTREAM = str(Path(sys.executable).with_name("hamstream"))
KIB = 1 << 10
MIB = 1 << 20
IN_MEMORY = "/dev/shm" if Path("/dev/shm").is_dir() else None  # where a flush costs nothing
# Several tests at once need well under this. A container has only 64 MiB there by default.
_ROOM_NEEDED_IN_MEMORY = 1024 * MIB


def quick_folder():
    """A temporary folder: in memory if there is room, since flushes are most of a test's time."""
    has_room = IN_MEMORY and shutil.disk_usage(IN_MEMORY).free >= _ROOM_NEEDED_IN_MEMORY
    return tempfile.TemporaryDirectory(dir=IN_MEMORY if has_room else None)


@lru_cache(maxsize=2)
def noise_bytes(size, seed=0):
    """Random bytes, the same for the same seed."""
    return Random(seed).randbytes(size)


class Pipe(io.RawIOBase):
    """Gives its data as a pipe does: a little at a time, and with no seeking."""

    def __init__(self, data):
        self._source = io.BytesIO(data)

    def readinto(self, buffer):
        return self._source.readinto(buffer[: 64 * KIB])


def overwrite(data, at, patch):
    return data[:at] + patch + data[at + len(patch) :]


def rot(path, change):
    """Change a file as a disk would: in place, and without touching its time."""
    before = path.stat()
    path.write_bytes(change(path.read_bytes()))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def flip(path, at=1000):
    rot(Path(path), lambda data: overwrite(data, at, bytes([data[at] ^ 4])))


def sidecar(path):
    return Path(f"{path}.hampar")


def run(*words, code=0, stdin=b"", **more):
    """Run `hamstream`, and check its exit code unless `code` is None. `said` is its stderr."""
    command = [HAMSTREAM, *map(str, words)]
    if more:
        timeout = warm_start.CHILD_TIMEOUT
        result = subprocess.run(command, input=stdin, capture_output=True, timeout=timeout, **more)
    else:
        result = warm_start.run(command, stdin)
    result.said = result.stderr.decode()
    assert "Traceback" not in result.said, result.said
    assert code in (None, result.returncode), result.said
    return result


def run_json(*words, **more):
    return [json.loads(line) for line in run(*words, "--json", **more).stdout.splitlines()]


def exit_code_in_a_child(action):
    """Call `action` in a forked child. That gives 1 if it raises, or minus a fatal signal."""
    child = os.fork()
    if child == 0:
        try:
            action()
        except BaseException:
            traceback.print_exc(file=sys.__stderr__)
            os._exit(1)
        os._exit(0)
    _, status = os.waitpid(child, 0)
    return os.waitstatus_to_exitcode(status)


def lacking(what):
    """CI provides all that the tests need, so there none is skipped."""
    import pytest

    give_up = pytest.fail if os.environ.get("CI") else pytest.skip
    give_up(f"{what} is not at hand")


def tool(name):
    """The path of a program that a test needs."""
    return shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin:/sbin") or lacking(name)


def eventually(condition, seconds=20):
    """Wait until `condition` returns something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return result


def free_port():
    """Below the range that the system hands out, so that nothing else takes it meanwhile."""
    for port in Random().sample(range(20000, 32000), 100):
        with (
            socket.socket() as tcp,
            socket.socket(type=socket.SOCK_DGRAM) as udp,
            suppress(OSError),
        ):
            tcp.bind(("127.0.0.1", port))
            udp.bind(("127.0.0.1", port))
            return port
    raise OSError("no free port")


def is_listening(port):
    """Without connecting, which some servers would take for their one client."""
    pattern = rf"0100007F:{port:04X} 0+:0000 (0A|07)"
    return any(re.search(pattern, Path("/proc/net", table).read_text()) for table in ("tcp", "udp"))


class Daemon:
    """A program that runs beside the test, with all that it prints in a log."""

    def __init__(self, process, log):
        self.process = process
        self._log = log

    def log(self):
        return self._log.read_text()

    def wait_until_ready(self):
        """Wait for the line that says where it listens, and learn its addresses from that."""
        eventually(lambda: "admin socket" in self.log() or self.process.poll() is not None)
        assert self.process.poll() is None, self.log()
        self.address = re.search(r"listening on (\S+),", self.log())[1]
        self.admin = re.search(r"admin socket ([^;\n]+)", self.log())[1]
        self.port = None
        if self.address[-1].isdigit() and "?" not in self.address:
            self.port = int(self.address.rpartition(":")[2])

    def port_of(self, name):
        """Where its `--listen NAME=0` ended up."""
        return int(re.search(rf"--listen {name}=\S+:(\d+)\n", self.log())[1])

    def stats(self):
        return ask(self.admin, "stats")

    def links(self):
        return ask(self.admin, "links")["links"]

    def set(self, **settings):
        ask(self.admin, "set", settings=settings)

    def memory(self, which="VmHWM"):
        """In bytes; by default the most that it has ever had resident."""
        assert isinstance(self.process, subprocess.Popen), "only a cold start shows real memory"
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.search(rf"{which}:\s+(\d+)", status)[1]) * KIB

    def kill(self):
        self.process.kill()
        self.process.wait()


class Processes:
    """Starts programs, and ends those and no others.

    While `is_warm` is set, hamstream's daemons are forked from a template, which is much quicker.
    """

    def __init__(self, folder, *, is_warm=False):
        self.folder = Path(folder)
        self.is_warm = is_warm
        self.started = []

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for daemon in self.started:
            # After the first signal a proxy waits for its streams; a second tells it not to.
            daemon.process.terminate()
            daemon.process.send_signal(signal.SIGINT)
        for daemon in self.started:
            with suppress(subprocess.TimeoutExpired):
                daemon.process.wait(timeout=2)
            daemon.kill()
        for daemon in self.started:
            if daemon.process.args[0] == HAMSTREAM:
                assert "Traceback" not in daemon.log(), daemon.log()

    def spawn(self, *words, port=None, **more):
        """Start any program, and wait until it listens on `port` if that is given."""
        command = list(map(str, words))
        log = self.folder / f"process-{len(self.started)}.log"
        with log.open("wb") as output, open(os.devnull, "rb") as nothing:
            if self.is_warm and command[0] == HAMSTREAM and not more:
                streams = [nothing.fileno(), output.fileno(), output.fileno()]
                process = warm_start.WarmProcess(command, streams, kind="daemons")
            else:
                more.setdefault("stdin", nothing)
                process = subprocess.Popen(command, stdout=output, stderr=output, **more)
        daemon = Daemon(process, log)
        self.started.append(daemon)
        if port:
            eventually(lambda: is_listening(port))
        return daemon

    def start(self, *words):
        """Start a daemon of hamstream, and wait until it is ready."""
        daemon = self.spawn(HAMSTREAM, *words)
        daemon.wait_until_ready()
        return daemon

    def server(self, target, *flags, link=0):
        return self.start("proxy", "server", "--link", link, "--target", target, *flags)

    def client(self, link, *flags, listen=0):
        return self.start("proxy", "client", "--listen", listen, "--link", link, *flags)

    def noise(self, target, *flags, listen=0):
        return self.start("noise", "--listen", listen, "--target", target, *flags)

    def chain(self, target, *faults, both=()):
        """Client, noise and server, in front of `target`. `both` are flags for both proxies."""
        server = self.server(target, *both)
        carrier = ["--udp"] if "--udp" in both else []
        noise = self.noise(server.address, *faults, *carrier)
        return self.client(noise.address, *both), noise, server


def echo(connection):
    while data := connection.recv(256 * KIB):
        connection.sendall(data)


@contextmanager
def serving(handler=echo, host="127.0.0.1", port=0):
    """A TCP server that gives each connection a thread. Yields its port."""

    def handle(connection):
        with connection, suppress(OSError):
            handler(connection)

    def accept():
        with suppress(OSError):
            while True:
                connection, _address = listener.accept()
                threading.Thread(target=handle, args=(connection,), daemon=True).start()

    with socket.create_server((host, port), backlog=2048) as listener:
        threading.Thread(target=accept, daemon=True).start()
        try:
            yield listener.getsockname()[1]
        finally:
            with suppress(OSError):
                listener.shutdown(socket.SHUT_RDWR)


def connect(port, timeout=30):
    connection = socket.create_connection(("127.0.0.1", port), timeout)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


def abort(connection):
    """Close with a reset."""
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    connection.close()


def read_all(connection):
    return b"".join(iter(lambda: connection.recv(MIB), b""))


def exchange(port, data, timeout=60):
    """Send, shut down the sending side, and return all that comes back."""

    def send():
        try:
            connection.sendall(data)
            connection.shutdown(socket.SHUT_WR)
        except OSError as error:
            errors.append(error)

    errors = []
    sender = threading.Thread(target=send, daemon=True)
    with connect(port, timeout) as connection:
        sender.start()
        reply = read_all(connection)
        sender.join(timeout)
    # A socket reports its reset once, to whichever call comes first.
    if errors and isinstance(errors[0], ConnectionResetError):
        raise errors[0]
    return reply


def peak_memory(*words):
    """Seconds and peak bytes. A child inherits its parent's peak, so a small one starts it."""
    measure = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, "
        "stdout=subprocess.DEVNULL);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    began = time.perf_counter()
    peak = subprocess.check_output(
        [sys.executable, "-S", "-c", measure, *map(str, words)], stderr=subprocess.DEVNULL
    )
    return time.perf_counter() - began, int(peak) * 1024
