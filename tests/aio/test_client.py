"""A client's link redials, and its streams carry on."""

import re
from concurrent.futures import ThreadPoolExecutor

from tests.support import MIB, eventually, exchange, noise_bytes, serving

DATA = noise_bytes(3 * MIB)


def test_streams_survive_a_restarted_relay(processes, either_loop):
    with serving() as port, ThreadPoolExecutor() as threads:
        client, noise, server = processes.chain(port, "--rate", "8Mbit")
        reply = threads.submit(exchange, client.port, DATA)
        eventually(lambda: noise.stats()["bytes_down"] > 100_000)
        noise.kill()
        processes.noise(server.port, listen=noise.port)
        assert reply.result() == DATA
    assert client.stats()["resumes"] == 1
    assert re.search(r"down: .*resumed", client.log(), re.DOTALL)
