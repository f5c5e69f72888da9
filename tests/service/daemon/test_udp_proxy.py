import errno
import socket
import threading
import time
import urllib.request
from contextlib import ExitStack, suppress

import pytest

from hamstream.aio import udp as ports
from hamstream.aio.address import parse_address
from tests.support import eventually, free_port, noise_bytes, run, run_json


def udp(timeout=2):
    made = socket.socket(type=socket.SOCK_DGRAM)
    made.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    made.settimeout(timeout)
    made.bind(("127.0.0.1", 0))
    return made


@pytest.fixture
def target():
    """An echo server, and the addresses that it has heard from."""

    def serve():
        with suppress(OSError):
            while True:
                data, sender = server.recvfrom(65535)
                senders.add(sender)
                server.sendto(data, sender)

    senders = set()
    with udp(60) as server:
        threading.Thread(target=serve, daemon=True).start()
        yield server.getsockname(), senders


def drain(sender, timeout=0.3):
    sender.settimeout(timeout)
    replies = []
    with suppress(TimeoutError):
        while True:
            replies.append(sender.recv(65535))
    return replies


def send_many(address, count):
    sent = [b"%05d" % number * 40 for number in range(count)]
    with udp() as sender:
        for number, data in enumerate(sent):
            sender.sendto(data, address)
            time.sleep(0.002 * (number % 4 == 0))
        return sent, drain(sender, 0.7)


def test_boundaries_senders_and_limits(processes, target):
    (_, port), heard = target
    metrics = free_port()
    server = processes.server(port, "--udp", "--metrics", metrics)
    client = processes.client(server.port, "--udp")
    with ExitStack() as stack:
        senders = [stack.enter_context(udp()) for _ in range(30)]
        for size in (0, 1, 1400, 9000, 65_000):
            for number, sender in enumerate(senders):
                sender.sendto(data := noise_bytes(size, number), ("127.0.0.1", client.port))
                assert sender.recv(65535) == data
        sender.sendto(bytes(65_001), ("127.0.0.1", client.port))
        assert drain(sender) == []
    assert len(heard) == server.stats()["streams_open"] == 30
    assert client.stats()["oversize_datagrams"] == 1
    assert "65,001 bytes" in client.log()
    assert [link["state"] for link in run_json("admin", "links")] == ["up", "up"]
    run("admin", "set", "redundancy=50%", "--admin", client.admin)
    assert (
        b'hamstream_datagrams_received_total{role="server"} 150'
        in urllib.request.urlopen(f"http://127.0.0.1:{metrics}").read()
    )


def test_nothing_twice_or_wrong_and_little_lost(noisy_link, protected_link, target):
    faults = {
        "udp": True,
        "drop": 0.05,
        "reorder": 0.05,
        "repeat": 0.05,
        "ber": 2e-5,
        "latency": "2ms",
    }
    bare, kept = noisy_link(*target[0], **faults), protected_link(*target[0], **faults)
    sent, replies = send_many(bare.address, 1500)
    assert len(set(sent) - set(replies)) > 100
    assert set(replies) - set(sent)
    assert len(replies) > len(set(replies))
    assert replies != sorted(replies)
    sent, replies = send_many(kept.address, 1500)
    assert len(replies) == len(set(replies) & set(sent)) > 1485
    assert (
        min(kept.stats()[key] for key in ("rebuilt_rows", "bad_packets", "duplicate_packets")) > 0
    )


def test_a_datagram_does_not_wait_for_its_group(protected_link, target):
    link = protected_link(*target[0], udp=True, group_time="500ms")
    with udp() as sender:
        sender.sendto(b"now", link.address)
        assert sender.recv(9) == b"now"
        assert link.stats()["parity_sent"] == 0


def test_idle_senders_expire_and_their_number_is_bounded(protected_link, target, monkeypatch):
    link = protected_link(*target[0], udp=True)
    for number in range(ports.MAX_SENDERS + 5):
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.bind((f"127.0.{1 + number // 200}.{1 + number % 200}", 0))
            sender.sendto(b"x", link.address)
        if number % 50 == 0:
            link.stats()
    eventually(lambda: link.stats("client")["refused_packets"] == 5)
    monkeypatch.setattr(ports, "IDLE_TIME", 0.1)
    eventually(lambda: link.stats()["streams_open"] == 0)


def test_the_server_answers_nothing_but_allowed_hamstream(processes, target):
    server = processes.server(target[0][1], "--udp")
    closed = processes.server(target[0][1], "--udp", "--allow", "192.0.2.0/24")
    with udp() as sender:
        for size in (0, 5, 40, 1400):
            sender.sendto(noise_bytes(size), ("127.0.0.1", server.port))
        sender.sendto(b"x", ("127.0.0.1", processes.client(closed.port, "--udp").port))
        assert drain(sender) == []
    assert (server.stats()["bad_packets"], target[1]) == (4, set())
    assert closed.stats()["refused_packets"] > 0


def test_either_end_can_restart(processes, target):
    server = processes.server(target[0][1], "--udp")
    client = processes.client(server.port, "--udp")
    for restart in (
        lambda: None,
        lambda: (
            server.kill(),
            send_many(("127.0.0.1", client.port), 3),
            processes.server(target[0][1], "--udp", link=server.port),
        ),
        lambda: (client.kill(), processes.client(server.port, "--udp", listen=client.port)),
    ):
        restart()
        sent, replies = send_many(("127.0.0.1", client.port), 50)
        assert sorted(replies) == sent


@pytest.mark.parametrize("option", [ports._UDP_SEGMENT, 9999], ids=["segmented", "unknown"])
@pytest.mark.parametrize("refused", [False, True])
async def test_a_backlog_keeps_its_boundaries_order_and_addresses(monkeypatch, option, refused):
    def refuse(*_):
        raise OSError(errno.EIO, "no checksum offload")

    monkeypatch.setattr(ports, "_UDP_SEGMENT", option)
    if refused:
        monkeypatch.setattr(socket.socket, "sendmsg", refuse)
    here = ports.Destination(parse_address("0"))
    await here.resolve()
    port = ports.Port(here, print, bind=True)
    sizes = [300] * 50 + [0] * 20 + [1, 2] + [1500] * 17
    sent = [noise_bytes(size, number) for number, size in enumerate(sizes)]
    with udp() as first, udp() as second:
        for data in sent:
            port.send(data, first.getsockname())
        for data in sent[::-1]:
            port.send(data, second.getsockname())
        port.close()
        assert (drain(first, 0.1), drain(second, 0.1)) == (sent, sent[::-1])
