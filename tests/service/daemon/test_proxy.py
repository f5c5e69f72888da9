"""A pair of stream proxies on a noisy line, as real processes."""

import asyncio
import resource
from types import SimpleNamespace

import pytest

from tests.aio.rigs import LOOPS, shared_processes
from tests.support import MIB, eventually, exchange, noise_bytes, serving

DATA = noise_bytes(MIB)
FAULTS = ("--ber", "3e-4", "--lose", "2e-5", "--insert", "2e-5", "--run", "252")


@pytest.fixture(scope="module", params=LOOPS)
def echoed(request, tmp_path_factory):
    """A chain on each event loop, which has carried DATA to an echo server and back."""
    with shared_processes(tmp_path_factory) as processes, serving() as port:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("HAMSTREAM_LOOP", request.param)
            client, noise, server = processes.chain(port, *FAULTS)
        reply = exchange(client.port, DATA)
        yield SimpleNamespace(
            reply=reply, client=client, server=server, stats=client.stats(), noise=noise.stats()
        )


def test_noise_never_reaches_the_application(echoed):
    assert echoed.reply == DATA


@pytest.mark.parametrize(
    "counter", ["corrected_bits", "double_errors", "uncorrectable_frames", "retransmits", "resyncs"]
)
def test_each_kind_of_damage_is_counted(echoed, counter):
    assert echoed.stats[counter] > 0


def test_the_applications_bytes_are_counted_once(echoed):
    assert echoed.stats["bytes_sent"] == len(DATA)
    assert echoed.stats["bytes_received"] == len(DATA)


def test_the_error_rate_is_estimated(echoed):
    assert 1e-4 < echoed.stats["estimated_ber"] < 2e-3


def test_fewer_bits_are_corrected_than_were_flipped(echoed):
    assert echoed.stats["corrected_bits"] < echoed.noise["flipped_bits"]


def test_a_finished_stream_is_forgotten_at_both_ends(echoed):
    eventually(lambda: echoed.client.stats()["streams_open"] == 0)
    eventually(lambda: echoed.server.stats()["streams_open"] == 0)


def test_noise_does_not_fill_the_log(echoed):
    assert len(echoed.client.log().splitlines()) < 6


async def test_a_thousand_streams_are_open_at_once(processes):
    async def echo(reader, writer):
        writer.write(await reader.read())
        writer.close()

    async def talk(number):
        data = b"%d," % number * 1000
        reader, writer = await asyncio.open_connection("127.0.0.1", client.port)
        writer.write(data)
        await all_are_open.wait()
        writer.write_eof()
        assert await reader.read() == data
        writer.close()

    count = 1000
    _soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 8192), hard))
    all_are_open = asyncio.Barrier(count)
    async with await asyncio.start_server(echo, "127.0.0.1", 0, backlog=2048) as target:
        _host, port = target.sockets[0].getsockname()
        client, _, _ = processes.chain(port, "--ber", "1e-5")
        await asyncio.gather(*(talk(number) for number in range(count)))
    assert client.stats()["streams_opened"] == count
