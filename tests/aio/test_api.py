"""open_connection and start_server, on both event loops."""

import asyncio
import functools
import pickle
import socket

import pytest
import uvloop

import hamstream
from hamstream.aio.address import parse_address
from hamstream.aio.keys import new_key
from hamstream_service.noisy_link import NoisyLink
from tests.support import MIB, exchange, free_port, noise_bytes, serving

DATA = noise_bytes(3 * MIB)


def on_both_loops(test):
    @pytest.mark.parametrize(
        "loop", [asyncio.new_event_loop, uvloop.new_event_loop], ids=["asyncio", "uvloop"]
    )
    def run(loop, tmp_path):
        complaints = []
        with asyncio.Runner(loop_factory=loop) as runner:
            runner.get_loop().set_exception_handler(lambda _, context: complaints.append(context))
            runner.run(asyncio.wait_for(test(tmp_path), 60))
        assert complaints == []

    return run


async def reverse(reader, writer):
    writer.write((await reader.read())[::-1])
    await writer.drain()
    writer.close()
    await writer.wait_closed()


def place(server):
    return server.sockets[0].getsockname()


@on_both_loops
async def test_through_noise_with_a_key(folder):
    async def serve(reader, writer):
        await reverse(reader, writer)
        served.set()

    served = asyncio.Event()
    (folder / "key").write_bytes(new_key())
    async with await hamstream.start_server(serve, port=0, key_file=folder / "key") as server:
        assert place(server)[0] == "127.0.0.1"
        with NoisyLink(*place(server), ber=1e-5, lose=1e-6) as link:
            reader, writer = await hamstream.open_connection(*link.address, key_file=folder / "key")
            assert isinstance(reader, asyncio.StreamReader)
            assert writer.get_extra_info("peername") == link.address
            writer.writelines([DATA[:5], bytearray(DATA[5:])])
            writer.write_eof()
            assert await reader.read() == DATA[::-1]
            writer.close()
            await writer.wait_closed()
            await served.wait()  # Or the relay may go before the last ack has crossed it.
        with pytest.raises(hamstream.LinkError, match="key mismatch"):
            await hamstream.open_connection(*place(server))


@on_both_loops
async def test_close_delivers_everything_to_a_slow_reader(_):
    async def slow(reader, writer):
        await asyncio.sleep(0.3)
        got.set_result(await reader.read())
        writer.close()

    got = asyncio.get_running_loop().create_future()
    async with await hamstream.start_server(slow, "127.0.0.1", 0) as server:
        for size in (150_000, len(DATA)):
            _, writer = await hamstream.open_connection(*place(server))
            writer.write(DATA[:size])
            writer.close()
            await writer.wait_closed()
            assert await got == DATA[:size]
            got = asyncio.get_running_loop().create_future()
        server.close()
        await server.wait_closed()
    await asyncio.sleep(0.05)
    assert len(asyncio.all_tasks()) <= 2


@on_both_loops
async def test_drain_waits_and_an_abort_is_a_reset(_):
    accepted = asyncio.Queue()
    async with await hamstream.start_server(
        lambda *ends: accepted.put_nowait(ends), port=0
    ) as server:
        reader, writer = await hamstream.open_connection(*place(server))
        _, far = await accepted.get()
        writer.write(DATA * 3)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(writer.drain(), 0.3)
        far.transport.abort()
        with pytest.raises(ConnectionResetError) as caught:
            await reader.read()
        assert isinstance(caught.value, hamstream.HamstreamError)


@on_both_loops
async def test_nothing_there_or_something_else(_):
    with pytest.raises(ConnectionRefusedError) as caught:
        await hamstream.open_connection("127.0.0.1", free_port())
    assert isinstance(caught.value, hamstream.LinkError)
    with (
        serving(
            lambda peer: (peer.sendall(b"SSH-2.0-x\r\n"), peer.recv(999), peer.recv(999))
        ) as port,
        pytest.raises(hamstream.LinkError, match="not hamstream"),
    ):
        await hamstream.open_connection("127.0.0.1", port)


async def test_the_library_and_the_proxies_speak_alike(processes, sockets):
    async with await hamstream.start_server(reverse, f"unix:{sockets}/link"):
        client = processes.client(f"unix:{sockets}/link")
        assert await asyncio.to_thread(exchange, client.port, DATA) == DATA[::-1]
    with serving() as port:
        reader, writer = await hamstream.open_connection("localhost", processes.server(port).port)
        writer.write(b"line\n")
        assert await reader.readline() == b"line\n"
        writer.close()
        await writer.wait_closed()


def test_a_name_is_resolved_for_each_connection(monkeypatch, protected_link):
    where, real, port = ["127.0.0.2"], socket.getaddrinfo, free_port()
    monkeypatch.setattr(
        socket,
        "getaddrinfo",
        lambda host, *rest: real(where[0] if host == "moving.invalid" else host, *rest),
    )
    link = protected_link("moving.invalid", port)
    for host in ("127.0.0.2", "127.0.0.3"):
        where[0] = host
        with serving(
            functools.partial(lambda name, peer: peer.sendall(name), host.encode()), host, port
        ):
            assert exchange(link.port, b"") == host.encode()


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("80", "127.0.0.1:80"),
        (":80", "127.0.0.1:80"),
        ("[::1]:80", "[::1]:80"),
        ("unix:/a:b", "unix:/a:b"),
        ("serial:COM3", "serial:COM3?baud=115200"),
    ],
)
def test_addresses(text, shown):
    assert str(parse_address(text)) == shown


@pytest.mark.parametrize(
    "text",
    [
        "",
        "host",
        "::1:80",
        "h:70000",
        "h:-1",
        "http://h:80",
        "unix:",
        "serial:x?baud=fast",
        "serial:x?bud=9600",
        "a..b:1",
    ],
)
def test_bad_addresses(text):
    with pytest.raises(hamstream.UsageError):
        parse_address(text)


@pytest.mark.parametrize("kind", ["plain", "coroutine"])
async def test_a_handler_that_fails_resets_its_own_stream_and_no_other(processes, kind):
    async def fail(writer):
        writer.write(b"part")
        raise KeyError

    def handler(reader, writer):
        if first.done():
            return fail(writer) if kind == "coroutine" else {}["missing"]
        first.set_result((reader, writer))
        return None

    first = asyncio.get_running_loop().create_future()
    asyncio.get_running_loop().set_exception_handler(lambda *_: None)
    async with await hamstream.start_server(handler, port="0") as server:
        client = processes.client(place(server)[1])
        _, writer = await asyncio.open_connection("127.0.0.1", client.port)
        writer.write(DATA)
        writer.write_eof()
        reader, _ = await first
        with pytest.raises(ConnectionResetError):
            await asyncio.to_thread(exchange, client.port, b"")
        assert await reader.read() == DATA
        writer.close()


async def test_names_and_line_settings():
    async def shout(reader, writer):
        writer.write((await reader.read()).upper())
        writer.close()

    line = {"half_duplex": True, "line_rate": 1e6, "escape": "xonxoff", "keepalive": 60}
    async with await hamstream.start_server(shout, port=0, service="shout", **line) as server:
        address = server.sockets[0].getsockname()
        reader, writer = await hamstream.open_connection(*address, service="shout", **line)
        writer.write(b"a\x11b")
        writer.write_eof()
        assert await reader.read() == b"A\x11B"
        writer.close()
        await writer.wait_closed()
        reader, writer = await hamstream.open_connection(*address, service="other", **line)
        with pytest.raises(hamstream.LinkError, match="no service 'other'") as caught:
            await reader.read()
        with pytest.raises(hamstream.LinkError, match="--escape"):
            await hamstream.open_connection(*address)
    for error in (caught.value, hamstream.LinkError("plain")):
        copy = pickle.loads(pickle.dumps(error))
        assert (type(copy), str(copy)) == (type(error), str(error))
