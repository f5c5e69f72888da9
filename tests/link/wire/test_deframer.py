"""Frames are found among garbage and damage, under every way of splitting the input."""

from random import Random

from hypothesis import given
from hypothesis import strategies as st

from hamstream.frame.code import frame_code
from hamstream.link import Counters
from hamstream.link.wire.deframer import Deframer
from hamstream.link.wire.framing import HEAD_SIZE, body_size, encode_frame

SALT = 9


def frame(payload, r=5):
    return encode_frame(frame_code(r, extended=True), [payload], body_size(len(payload)), SALT)


def payloads_in(pieces):
    deframer = Deframer(Counters())
    deframer.expect_sessions([SALT])
    payloads = []
    for piece in pieces:
        deframer.feed(piece, now=0)
        payloads += [bytes(each.payload) for each in iter(deframer.take, None)]
    return payloads


def flipped(data, bits):
    damaged = bytearray(data)
    for bit in bits:
        damaged[bit // 8] ^= 0x80 >> (bit % 8)
    return bytes(damaged)


junk_size_and_r = st.tuples(st.binary(max_size=20), st.integers(1, 3000), st.integers(2, 12))


@given(frames=st.lists(junk_size_and_r, max_size=5), piece_size=st.integers(1, 500))
def test_frames_are_found_among_garbage_in_any_pieces(frames, piece_size):
    payloads = []
    wire = b""
    for junk, size, r in frames:
        payload = Random(size).randbytes(size)
        payloads.append(payload)
        wire += junk + frame(payload, r)
    pieces = [wire[at : at + piece_size] for at in range(0, len(wire), piece_size)]
    assert payloads_in(pieces) == payloads


def test_any_one_wrong_bit_is_corrected():
    wire = frame(b"payload")
    for bit in range(8 * len(wire)):
        assert payloads_in([flipped(wire, [bit])]) == [b"payload"]


def test_any_three_wrong_bits_in_the_head_are_corrected():
    wire = frame(b"payload")
    random = Random(0)
    for _ in range(300):
        bits = random.sample(range(8 * HEAD_SIZE), 3)
        assert payloads_in([flipped(wire, bits)]) == [b"payload"]


def test_a_frame_that_never_ends_holds_up_nothing():
    endless = frame(bytes(200_000))[:50]
    assert payloads_in([endless, frame(b"next")]) == [b"next"]
