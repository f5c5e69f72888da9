"""What the tests of links on real sockets set up: proxies, UDP sockets and serial devices."""

import asyncio
import os
import select
import socket
import tempfile
import threading
import tty
import urllib.request
from contextlib import contextmanager, suppress

import pytest
import uvloop

from hamstream.aio import new_key
from hamstream_service.daemon.build import build_proxy
from hamstream_service.daemon.settings import proxy_settings
from tests.support import MIB, Processes, eventually

LOOPS = {"asyncio": asyncio.new_event_loop, "uvloop": uvloop.new_event_loop}
MAX_DATAGRAM = 65535


class ProxyThread:
    """Runs proxies in this process. They start at once, and a test can patch their constants.

    Flags are keywords, as in a configuration file. On leaving, it checks that no callback raised.
    """

    def __init__(self, loop):
        self._loop = loop
        self._proxies = []
        self._errors = []
        loop.set_exception_handler(lambda _, context: self._errors.append(context))
        self._thread = threading.Thread(target=loop.run_forever, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *exception):
        self._run(self._close_all())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
        assert self._errors == []

    def server(self, target, *, link=0, **flags):
        return self._start(flags | {"target": target, "link": link}, is_server=True)

    def client(self, link, *, listen=0, **flags):
        return self._start(flags | {"link": link, "listen": listen}, is_server=False)

    def client_for(self, target, **client_flags):
        """A client, linked straight to a new server in front of `target`."""
        client = self.client(self.server(target).address, **client_flags)
        eventually(lambda: client.stats()["links_up"])
        return client

    def _start(self, flags, *, is_server):
        settings = proxy_settings(is_server=is_server, flags=flags)
        proxy = build_proxy(is_server=is_server, settings=settings)
        self._proxies.append(proxy)
        self._run(proxy.start())
        return proxy

    def _run(self, coroutine):
        asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(timeout=30)

    async def _close_all(self):
        for proxy in reversed(self._proxies):
            proxy.close()
        tasks = asyncio.all_tasks() - {asyncio.current_task()}
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await asyncio.sleep(0.01)  # Transports close their sockets on a later turn.
        await self._loop.shutdown_default_executor()


def port_of(proxy):
    """The port on which a proxy in a `ProxyThread` listens."""
    return proxy.address.number


@contextmanager
def shared_processes(tmp_path_factory):
    """As the fixture `processes`, for a fixture that several tests of a module share."""
    # The path of a Unix socket must be short.
    with (
        tempfile.TemporaryDirectory(prefix="hs", dir="/tmp") as runtime_folder,
        pytest.MonkeyPatch.context() as patch,
        Processes(tmp_path_factory.mktemp("shared")) as processes,
    ):
        patch.setenv("XDG_RUNTIME_DIR", runtime_folder)
        yield processes


def start_pair(processes, *, server_flags, client_flags, faults=()):
    """Start a client and a server, with noise between them if there are faults."""
    server = processes.start("proxy", "server", "--link", 0, *server_flags)
    link = processes.noise(server.port, *faults) if faults else server
    client = processes.start("proxy", "client", "--link", link.port, *client_flags)
    eventually(lambda: client.stats()["links_up"] and server.stats()["links_up"])
    return client, server


def write_key(path):
    path.write_bytes(new_key())
    return path


def assert_echoes(connection, data):
    connection.sendall(data)
    assert connection.recv(len(data)) == data


def scrape(port):
    """The page of Prometheus metrics on this local port."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{port}/metrics") as page:
        return page.read().decode()


def udp_socket(timeout=10):
    """A UDP socket on a free local port, with room for a burst."""
    made = socket.socket(type=socket.SOCK_DGRAM)
    made.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * MIB)
    made.settimeout(timeout)
    made.bind(("127.0.0.1", 0))
    return made


def udp_port(bound):
    _host, port = bound.getsockname()
    return port


def receive_datagrams(receiver, *, at_least=0, silence=0.3):
    """Wait for this many datagrams, and then take any more until there is a silence."""
    datagrams = [receiver.recv(MAX_DATAGRAM) for _ in range(at_least)]
    receiver.settimeout(silence)
    with suppress(TimeoutError):
        while True:
            datagrams.append(receiver.recv(MAX_DATAGRAM))
    return datagrams


class FakeDevice:
    """A device on a serial port at `address`. A test plays its part through `far_side`."""

    def __init__(self, folder):
        master, self._slave = os.openpty()
        tty.setraw(self._slave)
        self.far_side = os.fdopen(master, "r+b", buffering=0)
        # Through a link, since another program may get the same pseudo-terminal after `unplug`.
        self._path = folder / "device"
        self._path.symlink_to(os.ttyname(self._slave))
        self.address = f"serial:{self._path}?baud=921600"

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.unplug()

    def unplug(self):
        if not self.far_side.closed:
            self._path.unlink()
            self.far_side.close()
            os.close(self._slave)


def open_port(path):
    descriptor = os.open(path, os.O_RDWR | os.O_NOCTTY)
    return os.fdopen(descriptor, "r+b", buffering=0)


def read_exactly(file, size, timeout=20):
    data = b""
    while len(data) < size:
        readable, _, _ = select.select([file], [], [], timeout)
        assert readable, f"only {len(data)} bytes came"
        data += os.read(file.fileno(), size - len(data))
    return data
