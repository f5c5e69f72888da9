"""open_connection and start_server."""

import asyncio
import pickle
from inspect import Parameter, Signature, signature

import pytest

import hamstream
from hamstream_service.noisy_link import NoisyLink
from tests.aio.rigs import write_key
from tests.support import MIB, exchange, free_port, noise_bytes, serving

DATA = noise_bytes(3 * MIB)
LINE_SETTINGS = {"half_duplex": True, "line_rate": 1e6, "escape": "xonxoff", "keepalive": 60}


def on_both_loops(test):
    """Run a coroutine test on each event loop, and check that no callback raised."""

    def run(new_loop, **arguments):
        errors = []
        with asyncio.Runner(loop_factory=new_loop) as runner:
            runner.get_loop().set_exception_handler(lambda _, context: errors.append(context))
            runner.run(asyncio.wait_for(test(**arguments), timeout=60))
        assert errors == []

    # pytest finds a test's fixtures in its signature.
    names = ["new_loop", *signature(test).parameters]
    run.__signature__ = Signature([Parameter(name, Parameter.KEYWORD_ONLY) for name in names])
    return run


async def reverse(reader, writer):
    request = await reader.read()
    writer.write(request[::-1])
    await writer.drain()
    writer.close()
    await writer.wait_closed()


async def shout(reader, writer):
    request = await reader.read()
    writer.write(request.upper())
    writer.close()


def address_of(server):
    return server.sockets[0].getsockname()


async def test_a_server_listens_on_loopback_by_default():
    async with await hamstream.start_server(reverse, port=0) as server:
        host, _port = address_of(server)
        assert host == "127.0.0.1"


@on_both_loops
async def test_data_crosses_noise_intact_with_a_key(tmp_path):
    def serve(reader, writer):
        replies.append(asyncio.create_task(reverse(reader, writer)))

    replies = []
    key = write_key(tmp_path / "key")
    async with await hamstream.start_server(serve, port=0, key_file=key) as server:
        with NoisyLink(*address_of(server), ber=1e-5, lose=1e-6) as link:
            reader, writer = await hamstream.open_connection(*link.address, key_file=key)
            assert isinstance(reader, asyncio.StreamReader)
            assert writer.get_extra_info("peername") == link.address
            writer.writelines([DATA[:5], bytearray(DATA[5:])])
            writer.write_eof()
            assert await reader.read() == DATA[::-1]
            writer.close()
            await writer.wait_closed()
            await replies[0]  # Or the relay may go before the last ack has crossed it.


@on_both_loops
async def test_a_client_without_the_key_is_told_so(tmp_path):
    key = write_key(tmp_path / "key")
    async with await hamstream.start_server(reverse, port=0, key_file=key) as server:
        with pytest.raises(hamstream.LinkError, match="key mismatch"):
            await hamstream.open_connection(*address_of(server))


@pytest.mark.parametrize("size", [150_000, len(DATA)])
@on_both_loops
async def test_close_delivers_everything_to_a_slow_reader_and_leaves_no_task(size):
    async def read_late(reader, writer):
        await asyncio.sleep(0.15)  # The writer closes, and runs out of credit, meanwhile.
        received.set_result(await reader.read())
        writer.close()

    received = asyncio.get_running_loop().create_future()
    own_tasks = asyncio.all_tasks()
    async with await hamstream.start_server(read_late, "127.0.0.1", 0) as server:
        _, writer = await hamstream.open_connection(*address_of(server))
        writer.write(DATA[:size])
        writer.close()
        await writer.wait_closed()
        assert await received == DATA[:size]
        server.close()
        await server.wait_closed()
    if other_tasks := asyncio.all_tasks() - own_tasks:
        await asyncio.wait(other_tasks, timeout=2)
    assert asyncio.all_tasks() == own_tasks


async def start_server_that_never_reads(writers):
    """It puts the writer of each connection into the queue `writers`."""
    return await hamstream.start_server(lambda _, writer: writers.put_nowait(writer), port=0)


@on_both_loops
async def test_drain_waits_while_the_far_end_does_not_read():
    far_writers = asyncio.Queue()
    async with await start_server_that_never_reads(far_writers) as server:
        _, writer = await hamstream.open_connection(*address_of(server))
        await far_writers.get()
        writer.write(DATA * 3)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(writer.drain(), timeout=0.3)
        writer.transport.abort()


@on_both_loops
async def test_an_abort_at_the_far_end_is_a_reset():
    far_writers = asyncio.Queue()
    async with await start_server_that_never_reads(far_writers) as server:
        reader, writer = await hamstream.open_connection(*address_of(server))
        far_writer = await far_writers.get()
        writer.write(DATA * 3)
        far_writer.transport.abort()
        with pytest.raises(ConnectionResetError) as caught:
            await reader.read()
        assert isinstance(caught.value, hamstream.HamstreamError)


@on_both_loops
async def test_a_closed_port_raises_the_systems_own_error():
    with pytest.raises(ConnectionRefusedError) as caught:
        await hamstream.open_connection("127.0.0.1", free_port())
    assert isinstance(caught.value, hamstream.LinkError)


@on_both_loops
async def test_another_kind_of_server_is_recognised():
    def greet_as_sshd(connection):
        connection.sendall(b"SSH-2.0-x\r\n")
        connection.recv(999)
        connection.recv(999)

    with serving(greet_as_sshd) as port, pytest.raises(hamstream.LinkError, match="not hamstream"):
        await hamstream.open_connection("127.0.0.1", port)


async def test_a_proxy_client_reaches_the_librarys_server(processes, sockets):
    link = f"unix:{sockets}/link"
    async with await hamstream.start_server(reverse, link):
        client = processes.client(link)
        assert await asyncio.to_thread(exchange, client.port, DATA) == DATA[::-1]


async def test_the_library_reaches_a_proxy_server(processes):
    with serving() as port:
        server = processes.server(port)
        reader, writer = await hamstream.open_connection("localhost", server.port)
        writer.write(b"line\n")
        assert await reader.readline() == b"line\n"
        writer.close()
        await writer.wait_closed()


def fail_at_once(writer):
    raise KeyError


async def fail_in_mid_reply(writer):
    writer.write(b"part")
    raise KeyError


@pytest.mark.parametrize("fail", [fail_at_once, fail_in_mid_reply])
async def test_a_handler_that_fails_resets_its_own_stream_and_no_other(processes, fail):
    def fail_after_the_first(reader, writer):
        if first_connection.done():
            return fail(writer)
        first_connection.set_result((reader, writer))
        return None

    loop = asyncio.get_running_loop()
    loop.set_exception_handler(lambda *_: None)
    first_connection = loop.create_future()
    async with await hamstream.start_server(fail_after_the_first, port="0") as server:
        _host, port = address_of(server)
        client = processes.client(port)
        _, writer = await asyncio.open_connection("127.0.0.1", client.port)
        writer.write(DATA)
        writer.write_eof()
        far_reader, _ = await first_connection
        with pytest.raises(ConnectionResetError):
            await asyncio.to_thread(exchange, client.port, b"")
        assert await far_reader.read() == DATA
        writer.close()


@pytest.fixture
async def shouter():
    """The address of a server with a named service, and with every setting for the line."""
    server = await hamstream.start_server(shout, port=0, service="shout", **LINE_SETTINGS)
    async with server:
        yield address_of(server)


async def error_for_an_unknown_service(address):
    reader, _writer = await hamstream.open_connection(*address, service="other", **LINE_SETTINGS)
    with pytest.raises(hamstream.LinkError) as caught:
        await reader.read()
    return caught.value


def assert_survives_pickling(error):
    copy = pickle.loads(pickle.dumps(error))
    assert type(copy) is type(error)
    assert str(copy) == str(error)


async def test_a_named_service_works_with_the_line_settings(shouter):
    reader, writer = await hamstream.open_connection(*shouter, service="shout", **LINE_SETTINGS)
    writer.write(b"a\x11b")
    writer.write_eof()
    assert await reader.read() == b"A\x11B"
    writer.close()
    await writer.wait_closed()


async def test_an_unknown_service_is_named_in_the_error(shouter):
    assert "no service 'other'" in str(await error_for_an_unknown_service(shouter))


async def test_ends_that_differ_in_escaping_do_not_connect(shouter):
    with pytest.raises(hamstream.LinkError, match="--escape"):
        await hamstream.open_connection(*shouter)


async def test_the_error_of_a_reset_survives_pickling(shouter):
    assert_survives_pickling(await error_for_an_unknown_service(shouter))


def test_a_plain_link_error_survives_pickling():
    assert_survives_pickling(hamstream.LinkError("plain"))
