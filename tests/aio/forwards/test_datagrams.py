"""Datagrams on a link of streams."""

import time

from tests.aio.rigs import MAX_DATAGRAM, port_of, udp_port, udp_socket

# At 500 bytes each and 80,000 bit/s, these would take 20 s.
COUNT = 400


def numbered_datagram(number):
    return number.to_bytes(2) * 250


def receive_numbers_until_the_last(receiver):
    numbers = []
    while COUNT - 1 not in numbers:
        datagram = receiver.recv(MAX_DATAGRAM)
        number = int.from_bytes(datagram[:2])
        assert datagram == numbered_datagram(number)
        numbers.append(number)
    return numbers


def test_datagrams_are_dropped_and_counted_when_the_line_is_behind(proxies):
    with udp_socket() as target, udp_socket() as source:
        client = proxies.client_for(f"udp:{udp_port(target)}", listen="udp:0", line_rate=80_000)
        for number in range(COUNT):
            source.sendto(numbered_datagram(number), ("127.0.0.1", port_of(client)))
            time.sleep(0.002)  # Paced, or the system would drop some before they were counted.
        numbers = receive_numbers_until_the_last(target)
    assert numbers == sorted(set(numbers))
    missing = COUNT - len(numbers)
    assert missing > COUNT / 2
    assert client.stats()["dropped_datagrams"] == missing
