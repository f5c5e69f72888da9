"""Redis, slowed, taken down and corrupted. It needs nothing but Python: any toxiproxy client
would make the same calls."""

import json
import socket
import time
import unittest
from urllib.request import ProxyHandler, Request, build_opener

API, PROXY = "http://noise:8474", ("noise", 26379)


def api(path, body=None):
    request = Request(API + path, None if body is None else json.dumps(body).encode())
    with build_opener(ProxyHandler({})).open(request, timeout=10) as reply:
        return json.loads(reply.read() or "null")


def redis(command, size):
    """The first `size` bytes of the reply."""
    with socket.create_connection(PROXY, 10) as connection, connection.makefile("rb") as replies:
        connection.sendall(command + b"\r\n")
        return replies.read(size)


def setUpModule():
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline:  # the other two containers may still be starting
        try:
            api("/populate", [{"name": "redis", "listen": ":26379", "upstream": "redis:6379"}])
            if redis(b"PING", 5) == b"+PONG":
                return
        except OSError:
            pass
        time.sleep(0.2)
    raise TimeoutError("Redis does not answer through the proxy")


class RedisUnderFaults(unittest.TestCase):
    def tearDown(self):
        api("/reset", {})

    def test_latency(self):
        api("/proxies/redis/toxics", {"type": "latency", "attributes": {"latency": 300}})
        began = time.monotonic()
        self.assertEqual(redis(b"PING", 5), b"+PONG")
        self.assertGreater(time.monotonic() - began, 0.29)

    def test_down(self):
        api("/proxies/redis", {"enabled": False})
        with self.assertRaises(ConnectionRefusedError):
            redis(b"PING", 5)
        api("/proxies/redis", {"enabled": True})
        self.assertEqual(redis(b"PING", 5), b"+PONG")

    def test_corruption(self):
        value = b"x" * 10_000
        self.assertEqual(redis(b"SET key " + value, 3), b"+OK")
        api("/proxies/redis/toxics", {"type": "corrupt", "attributes": {"ber": 1e-3}})
        right = b"$10000\r\n" + value + b"\r\n"
        wrong = int.from_bytes(redis(b"GET key", len(right))) ^ int.from_bytes(right)
        # Redis's protocol has no checksum, so a client would not have noticed.
        self.assertGreater(wrong.bit_count(), 0)
        self.assertEqual(wrong.bit_count(), api("/proxies/redis/stats")["flipped_bits"])


if __name__ == "__main__":
    unittest.main()
