"""One frame in each product code, and what is corrected in it."""

from random import Random

import pytest

from hamstream.faults import Flips
from hamstream.frame.product import product_code
from hamstream.link.tuning import survival
from hamstream.link.wire.framing import (
    HEAD_SIZE,
    PRODUCTS,
    body_size,
    capacity,
    decode_frame,
    encode_frame,
    read_head,
)
from tests.support import noise_bytes

SALT = 9
BLOCKS_PER_ROW = 2

every_mode = pytest.mark.parametrize(
    "code", [product_code(r, width) for r, width in PRODUCTS], ids=str
)


class Sample:
    """A frame in `code`. Its bits are counted from the end of the head."""

    def __init__(self, code):
        row_bytes = BLOCKS_PER_ROW * code.width
        self.row_bits = 8 * row_bytes
        self.payload = noise_bytes(capacity(code.dimension * row_bytes))
        frame = encode_frame(code, [self.payload], body_size(len(self.payload)), SALT)
        self._raw_head = frame[:HEAD_SIZE]
        self.head = read_head(self._raw_head)
        self.after_head = frame[HEAD_SIZE:]
        self.bit_count = 8 * len(self.after_head)

    def decode(self, after_head):
        return decode_frame(self.head, memoryview(self._raw_head + after_head), [SALT])

    def decode_with_flips(self, bits):
        damaged = bytearray(self.after_head)
        for bit in bits:
            damaged[bit // 8] ^= 0x80 >> (bit % 8)
        return self.decode(damaged)


@every_mode
def test_any_three_flips_are_corrected_and_counted(code):
    sample = Sample(code)
    random = Random(0)
    for count in [1, 2, 3] * 30:
        # One is in the body: flips in parity alone slip past the last byte once in 256 times.
        anywhere = random.sample(range(64, sample.bit_count), count - 1)
        in_body = random.randrange(64)
        decoded = sample.decode_with_flips([in_body, *anywhere])
        assert decoded.payload == sample.payload
        assert decoded.counts.corrected_bits == count


@every_mode
def test_two_flips_in_one_lane_are_corrected_and_counted_as_a_double_error(code):
    sample = Sample(code)
    decoded = sample.decode_with_flips([5, sample.row_bits + 5])
    assert decoded.payload == sample.payload
    assert decoded.counts.corrected_bits == 2
    assert decoded.counts.double_errors == 1


@every_mode
def test_three_flips_in_one_lane_are_corrected(code):
    sample = Sample(code)
    decoded = sample.decode_with_flips([row * sample.row_bits + 5 for row in range(3)])
    assert decoded.payload == sample.payload
    assert decoded.counts.corrected_bits == 3


@every_mode
def test_a_burst_within_one_row_is_corrected(code):
    sample = Sample(code)
    assert sample.decode_with_flips(range(sample.row_bits)).payload == sample.payload


@every_mode
def test_a_frame_beyond_repair_is_never_accepted(code):
    sample = Sample(code)
    random = Random(0)
    for _ in range(5):
        bits = random.sample(range(sample.bit_count), sample.bit_count // 3)
        assert sample.decode_with_flips(bits).payload is None


@pytest.mark.parametrize(("r", "width", "ber"), [(4, 3, 3e-2), (5, 7, 2e-2), (6, 7, 1.4e-2)])
def test_the_model_is_near_the_decoder_where_it_starts_to_fail(r, width, ber):
    code = product_code(r, width)
    sample = Sample(code)
    noise = Flips(ber)
    trials = 200
    payloads = [sample.decode(noise(sample.after_head)).payload for _ in range(trials)]
    survivors = payloads.count(sample.payload)
    assert 0 < survivors < trials
    assert survivors / trials == pytest.approx(survival(code, sample.head.body_size, ber), abs=0.15)
