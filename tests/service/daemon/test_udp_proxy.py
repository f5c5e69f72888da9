"""A link over UDP."""

import socket
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from types import SimpleNamespace

import pytest

from hamstream.aio import udp
from hamstream_service.daemon import udp_base
from tests.aio.rigs import (
    MAX_DATAGRAM,
    receive_datagrams,
    scrape,
    shared_processes,
    udp_port,
    udp_socket,
)
from tests.support import eventually, free_port, noise_bytes, run, run_json

HOST = "127.0.0.1"
SENDER_COUNT = 30
SIZES = (0, 1, 1400, 9000, 65_000)
FAULTS = {"drop": 0.05, "reorder": 0.05, "repeat": 0.05, "ber": 2e-5, "latency": "2ms"}


@contextmanager
def echo_server():
    """Yields its `port`, and the `senders` that it has heard from."""

    def serve():
        with suppress(OSError):
            while True:
                data, sender = server.recvfrom(MAX_DATAGRAM)
                senders.add(sender)
                server.sendto(data, sender)

    senders = set()
    with udp_socket(timeout=60) as server:
        threading.Thread(target=serve, daemon=True).start()
        yield SimpleNamespace(port=udp_port(server), senders=senders)


@pytest.fixture
def target():
    with echo_server() as server:
        yield server


def numbered_datagrams(count):
    return [b"%05d" % number * 40 for number in range(count)]


def send_and_receive(port, datagrams, *, at_least):
    """Send from one socket, and return the replies."""
    with udp_socket() as sender:
        for number, data in enumerate(datagrams):
            sender.sendto(data, (HOST, port))
            if number % 4 == 0:
                time.sleep(0.002)  # Paced, so that no socket's buffer overflows.
        return receive_datagrams(sender, at_least=at_least, silence=0.2)


@pytest.fixture(scope="module")
def used_pair(tmp_path_factory):
    """Two proxies through which many senders have each had a datagram of each size echoed."""
    with ExitStack() as stack:
        processes = stack.enter_context(shared_processes(tmp_path_factory))
        target = stack.enter_context(echo_server())
        metrics_port = free_port()
        server = processes.server(target.port, "--udp", "--metrics", metrics_port)
        client = processes.client(server.port, "--udp")
        senders = [stack.enter_context(udp_socket()) for _ in range(SENDER_COUNT)]
        sent = []
        replies = []
        for size in SIZES:
            for seed, sender in enumerate(senders):
                sent.append(noise_bytes(size, seed))
                sender.sendto(sent[-1], (HOST, client.port))
                replies.append(sender.recv(MAX_DATAGRAM))
        yield SimpleNamespace(
            client=client,
            server=server,
            target=target,
            metrics_port=metrics_port,
            sent=sent,
            replies=replies,
        )


def test_each_sender_gets_its_own_replies_whole(used_pair):
    assert used_pair.replies == used_pair.sent


def test_each_sender_has_a_socket_of_its_own_at_the_server(used_pair):
    assert len(used_pair.target.senders) == SENDER_COUNT
    assert used_pair.server.stats()["streams_open"] == SENDER_COUNT


def test_a_datagram_that_is_too_large_is_dropped_counted_and_logged(used_pair):
    with udp_socket() as sender:
        sender.sendto(bytes(65_001), (HOST, used_pair.client.port))
        eventually(lambda: "65,001 bytes" in used_pair.client.log())
        assert receive_datagrams(sender) == []
    assert used_pair.client.stats()["oversize_datagrams"] == 1


def test_both_ends_show_the_link_as_up(used_pair):
    def states():
        return [link["state"] for link in run_json("admin", "links")]

    eventually(lambda: states() == ["up", "up"])


def test_the_redundancy_can_be_set_while_it_runs(used_pair):
    run("admin", "set", "redundancy=50%", "--admin", used_pair.client.admin)


def test_the_metrics_count_datagrams(used_pair):
    line = f'hamstream_datagrams_received_total{{role="server"}} {len(used_pair.sent)}'
    assert line in scrape(used_pair.metrics_port)


def test_without_the_proxies_the_faults_lose_damage_repeat_and_reorder(noisy_link, target):
    link = noisy_link(HOST, target.port, udp=True, **FAULTS)
    sent = numbered_datagrams(1500)
    replies = send_and_receive(link.port, sent, at_least=1000)
    lost = set(sent) - set(replies)
    damaged = set(replies) - set(sent)
    assert len(lost) > 100
    assert damaged
    assert len(replies) > len(set(replies))
    assert replies != sorted(replies)


def test_nothing_arrives_twice_or_wrong_and_little_is_lost(protected_link, target):
    link = protected_link(HOST, target.port, udp=True, **FAULTS)
    sent = numbered_datagrams(1500)
    replies = send_and_receive(link.port, sent, at_least=1486)
    assert len(replies) == len(set(replies))
    assert set(replies) <= set(sent)
    for counter in ("rebuilt_rows", "bad_packets", "duplicate_packets"):
        assert link.stats()[counter] > 0


def test_a_datagram_does_not_wait_for_its_group(protected_link, target):
    link = protected_link(HOST, target.port, udp=True, group_time="500ms")
    with udp_socket() as sender:
        sender.sendto(b"now", link.address)
        assert sender.recv(9) == b"now"
        assert link.stats()["parity_sent"] == 0


def send_from_new_addresses(link, count):
    """Each has a host of its own, because the system may hand out the same port twice."""
    for number in range(count):
        subnet, host = divmod(number, 200)
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.bind((f"127.0.{1 + subnet}.{1 + host}", 0))
            sender.sendto(b"x", link.address)
        if number % 50 == 0:
            link.stats()  # This waits for a turn of the link's loop, in which it reads.


def test_senders_are_bounded_in_number_and_expire_when_idle(protected_link, target, monkeypatch):
    monkeypatch.setattr(udp_base, "_SWEEP_SECONDS", 0.1)
    link = protected_link(HOST, target.port, udp=True)
    send_from_new_addresses(link, udp.MAX_SENDERS + 5)
    eventually(lambda: link.stats("client")["refused_packets"] == 5)
    monkeypatch.setattr(udp, "IDLE_SECONDS", 0.1)
    eventually(lambda: link.stats()["streams_open"] == 0)


def test_the_server_counts_foreign_packets_and_does_not_answer(processes, target):
    server = processes.server(target.port, "--udp")
    sizes = (0, 5, 40, 1400)
    with udp_socket() as sender:
        for size in sizes:
            sender.sendto(noise_bytes(size), (HOST, server.port))
        eventually(lambda: server.stats()["bad_packets"] == len(sizes))
        assert receive_datagrams(sender, silence=0.1) == []
    assert target.senders == set()


def test_the_server_refuses_a_client_from_another_network(processes, target):
    server = processes.server(target.port, "--udp", "--allow", "192.0.2.0/24")
    client = processes.client(server.port, "--udp")
    with udp_socket() as sender:
        sender.sendto(b"x", (HOST, client.port))
        eventually(lambda: server.stats()["refused_packets"] > 0)
        assert receive_datagrams(sender, silence=0.1) == []
    assert target.senders == set()


def assert_all_are_echoed(port):
    sent = numbered_datagrams(50)
    assert sorted(send_and_receive(port, sent, at_least=len(sent))) == sent


def test_the_server_can_restart(processes, target):
    server = processes.server(target.port, "--udp")
    client = processes.client(server.port, "--udp")
    assert_all_are_echoed(client.port)
    server.kill()
    # The system refuses these, which must not stop the client's socket.
    send_and_receive(client.port, numbered_datagrams(3), at_least=0)
    processes.server(target.port, "--udp", link=server.port)
    assert_all_are_echoed(client.port)


def test_the_client_can_restart(processes, target):
    server = processes.server(target.port, "--udp")
    client = processes.client(server.port, "--udp")
    assert_all_are_echoed(client.port)
    client.kill()
    processes.client(server.port, "--udp", listen=client.port)
    assert_all_are_echoed(client.port)
