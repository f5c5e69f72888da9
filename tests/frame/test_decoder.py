from itertools import combinations
from random import Random

import pytest
from bitarray import bitarray

from hamstream.codes import Hamming
from hamstream.codes.hamming import cyclic_columns
from hamstream.faults import Flips
from hamstream.frame.checks import RowChecks, row_crcs, row_hashes
from hamstream.frame.code import frame_code
from hamstream.frame.decoder import correct_lanes, repair_frame


def bits(data):
    return bitarray(buffer=bytearray(data))


class Frame:
    def __init__(self, r=7, extended=True, size=4096, count=None, seed=0):
        self.code = code = frame_code(r, extended)
        self.random = Random(seed)
        data = [bits(self.random.randbytes(size)) for _ in range(count or code.dimension)]
        parity = [bits(bytes(size)) for _ in range(code.redundancy)]
        code.bind(data, parity)()
        self.sent = data + parity
        self.checks = RowChecks(row_hashes(self.sent, 5), row_crcs(self.sent), 5)
        self.rows = [bits(row.tobytes()) for row in self.sent]

    def destroy(self, indexes):
        for i in indexes:
            self.rows[i] = bits(self.random.randbytes(self.rows[i].nbytes))

    def flip(self, ber):
        flips = Flips(ber, self.random.random())
        self.rows = [bits(flips(row.tobytes())) for row in self.rows]
        return flips.count

    def repair(self):
        return repair_frame(
            self.code, self.rows, self.checks, self.checks.failing(self.rows, range(len(self.rows)))
        )


@pytest.mark.parametrize("extended", [False, True])
@pytest.mark.parametrize("r", range(2, 13))
def test_every_lane_is_a_codeword_of_the_word_at_a_time_code(r, extended):
    code = Hamming(r, extended=extended)
    positions = [(column % 2**r or 2**r) - 1 for column in cyclic_columns(r, extended=extended)]
    assert sorted(positions) == list(range(code.length))
    for count in {1, code.dimension // 2 + 1, code.dimension}:
        rows = Frame(r, extended, size=1, count=count).rows
        for lane in range(8):
            word = [0] * code.length
            for position, row in zip(positions[-len(rows) :], rows, strict=True):
                word[position] = row[lane]
            assert word in code


@pytest.mark.parametrize("r", [2, 3, 4, 5, 9])
def test_single_errors_are_corrected_and_doubles_flagged(r):
    frame = Frame(r, size=1, count=min(2**r - 1 - r, 26))
    for i in range(len(frame.rows)):
        frame.rows[i].invert(i % 8)
        assert correct_lanes(frame.code, frame.rows)[0].corrected_bits == 1
        assert frame.rows == frame.sent
    for i, j in combinations(range(len(frame.rows)), 2):
        rows = [row.copy() for row in frame.sent]
        rows[i].invert(3)
        rows[j].invert(3)
        counts, _ = correct_lanes(frame.code, rows)
        assert (counts.corrected_bits, counts.double_errors) == (0, 1)


def test_any_run_as_long_as_the_redundancy_is_rebuilt():
    for start in range(121):
        frame = Frame(size=32)
        frame.destroy(range(start, start + 8))
        counts, lost = frame.repair()
        assert (counts.rebuilt_rows, counts.corrected_bits, counts.double_errors, lost) == (
            8,
            0,
            0,
            [],
        )
        assert frame.rows == frame.sent


def test_any_three_rows_are_rebuilt():
    for trio in combinations(range(16), 3):
        frame = Frame(r=4, size=16)
        frame.destroy(trio)
        frame.repair()
        assert frame.rows == frame.sent


@pytest.mark.parametrize(("size", "ber"), [(4096, 1e-5), (4096, 3e-4), (512, 7e-4)])
def test_heavy_flips_are_counted_exactly(size, ber):
    for seed in range(10):
        frame = Frame(size=size, seed=seed)
        flipped = frame.flip(ber)
        counts, lost = frame.repair()
        assert (counts.corrected_bits, counts.rebuilt_rows, lost) == (flipped, 0, [])
        assert frame.rows == frame.sent


def test_double_errors_are_counted_exactly():
    frame = Frame()
    for lane in range(20):
        frame.rows[lane].invert(lane)
        frame.rows[lane + 50].invert(lane)
    frame.destroy([100])
    counts, _ = frame.repair()
    assert (counts.corrected_bits, counts.double_errors, counts.rebuilt_rows) == (40, 20, 1)


@pytest.mark.parametrize(("destroyed", "ber"), [(3, 1e-6), (1, 1e-4)])
def test_destroyed_rows_and_flips_together(destroyed, ber):
    for seed in range(10):
        frame = Frame(seed=seed)
        frame.flip(ber)
        frame.destroy(range(40, 40 + destroyed))
        frame.repair()
        assert frame.rows == frame.sent


@pytest.mark.parametrize("extended", [False, True])
def test_past_the_limit_exactly_the_wrong_rows_are_named(extended):
    for damage in (lambda f: f.destroy(range(9)), lambda f: f.flip(2e-3), lambda f: f.flip(0.2)):
        frame = Frame(extended=extended, size=1024)
        damage(frame)
        _, lost = frame.repair()
        assert lost
        assert lost == [i for i, row in enumerate(frame.rows) if row != frame.sent[i]]
