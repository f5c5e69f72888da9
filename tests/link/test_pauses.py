"""Finding a port's messages by its pauses, and leaving pauses between them."""

from math import inf

import pytest

from hamstream.link.pauses import MAX_MESSAGE_BYTES, DueMessage, Gatherer, Spacer

BYTE_TIME = 1 / 960


def messages_of(reads, max_age=1.0):
    """Return what a gatherer makes of these reads, each of which is a time and some bytes."""
    gatherer = Gatherer(BYTE_TIME, max_age)
    messages = []
    for time, data in reads:
        messages += gatherer.take(min(time, gatherer.deadline))
        gatherer.add(data, time, written_time=time)
        messages += gatherer.take(time)
    messages += gatherer.take(gatherer.deadline)
    assert gatherer.deadline == inf
    return [message.data for message in messages]


def reads_of(data, fifo, start=0.0):
    """As a UART hands bytes over: when its FIFO has so many."""
    return [
        (start + (at + fifo) * BYTE_TIME, data[at : at + fifo]) for at in range(0, len(data), fifo)
    ]


@pytest.mark.parametrize("fifo", [1, 8, 16])
def test_frames_are_told_apart_however_the_uart_hands_them_over(fifo):
    first = bytes(range(256))
    second = b"second"
    reads = reads_of(first, fifo) + reads_of(second, fifo, start=0.3)
    assert messages_of(reads) == [first, second]


def test_a_frame_is_not_cut_for_lasting_longer_than_the_maximum_age():
    frame = bytes(292)
    assert messages_of(reads_of(frame, fifo=1), max_age=0.1) == [frame]


def test_a_port_that_never_pauses_is_cut_into_messages_that_can_be_in_time():
    data = bytes(range(256)) * 20
    messages = messages_of(reads_of(data, fifo=8), max_age=0.5)
    assert b"".join(messages) == data
    assert max(map(len, messages)) < 500


def test_no_message_is_longer_than_a_terminal_holds():
    messages = messages_of([(0, bytes(9000))])
    assert list(map(len, messages)) == [MAX_MESSAGE_BYTES, MAX_MESSAGE_BYTES, 1000]


def test_a_message_is_followed_by_more_than_modbus_needs_as_a_pause():
    slow_byte_time = 1 / 120
    spacer = Spacer(slow_byte_time)
    spacer.add(DueMessage(bytes(10), expiry_time=inf))
    spacer.take(now=0)
    assert spacer.free_time > (10 + 3.5) * slow_byte_time


def test_messages_that_expire_while_they_wait_for_the_port_are_dropped():
    spacer = Spacer(BYTE_TIME)
    spacer.add(DueMessage(b"old", expiry_time=1))
    spacer.add(DueMessage(b"new", expiry_time=3))
    assert spacer.drop_stale(now=2) == 1
    assert spacer.take(now=2).data == b"new"


def test_only_so_many_messages_wait_for_a_port():
    spacer = Spacer(BYTE_TIME)
    for _ in range(1500):
        spacer.add(DueMessage(b"x", expiry_time=inf))
    assert spacer.drop_stale(now=0) == 1500 - 1024
