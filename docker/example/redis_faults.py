"""Tests of Redis while it is slowed, taken down and corrupted.

They need nothing but Python. Any toxiproxy client would make the same calls.
"""

import json
import socket
import time
import unittest
from urllib.request import ProxyHandler, Request, build_opener

API_URL = "http://noise:8474"
PROXY_ADDRESS = ("noise", 26379)
# Seconds. A reply is much quicker, even with a fault. A container may be slow to start.
REPLY_TIMEOUT = 10
START_TIMEOUT = 60
RETRY_SECONDS = 0.2


def call_api(path, body=None):
    """POST `body` as JSON, or GET if there is none, and return the parsed reply."""
    data = None if body is None else json.dumps(body).encode()
    opener = build_opener(ProxyHandler({}))  # It ignores any HTTP proxy in the environment.
    with opener.open(Request(API_URL + path, data), timeout=REPLY_TIMEOUT) as reply:
        return json.loads(reply.read() or "null")


def call_redis(command, reply_size):
    """Send a command through the proxy, and return the first `reply_size` bytes of the reply."""
    with (
        socket.create_connection(PROXY_ADDRESS, timeout=REPLY_TIMEOUT) as connection,
        connection.makefile("rb") as replies,
    ):
        connection.sendall(command + b"\r\n")
        return replies.read(reply_size)


def ping():
    return call_redis(b"PING", reply_size=len(b"+PONG"))


def setUpModule():
    """Make the proxy, and wait for the other two containers, which may still be starting."""
    proxy = {"name": "redis", "listen": ":26379", "upstream": "redis:6379"}
    deadline = time.monotonic() + START_TIMEOUT
    while time.monotonic() < deadline:
        try:
            call_api("/populate", [proxy])
            if ping() == b"+PONG":
                return
        except OSError:
            pass
        time.sleep(RETRY_SECONDS)
    raise TimeoutError("Redis does not answer through the proxy")


class RedisUnderFaults(unittest.TestCase):
    """Each test adds a fault, and every fault is cleared before the next."""

    def tearDown(self):
        call_api("/reset", {})

    def test_latency(self):
        call_api("/proxies/redis/toxics", {"type": "latency", "attributes": {"latency": 300}})
        began = time.monotonic()
        self.assertEqual(ping(), b"+PONG")
        self.assertGreater(time.monotonic() - began, 0.29)

    def test_down(self):
        call_api("/proxies/redis", {"enabled": False})
        with self.assertRaises(ConnectionRefusedError):
            ping()
        call_api("/proxies/redis", {"enabled": True})
        self.assertEqual(ping(), b"+PONG")

    def test_corruption(self):
        value = b"x" * 10_000
        self.assertEqual(call_redis(b"SET key " + value, reply_size=len(b"+OK")), b"+OK")
        call_api("/proxies/redis/toxics", {"type": "corrupt", "attributes": {"ber": 1e-3}})
        expected = b"$10000\r\n" + value + b"\r\n"
        received = call_redis(b"GET key", reply_size=len(expected))
        flipped_bits = (int.from_bytes(received) ^ int.from_bytes(expected)).bit_count()
        # Redis's protocol has no checksum, so a client would not have noticed.
        self.assertGreater(flipped_bits, 0)
        self.assertEqual(flipped_bits, call_api("/proxies/redis/stats")["flipped_bits"])


if __name__ == "__main__":
    unittest.main()
