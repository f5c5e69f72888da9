"""A frame of random data, which a test can damage and then repair."""

from random import Random

from bitarray import bitarray

from hamstream.faults import Flips
from hamstream.frame.checks import RowChecks, row_crcs, row_hashes
from hamstream.frame.code import frame_code
from hamstream.frame.decoder import repair_frame

SALT = 5


def as_row(data):
    return bitarray(buffer=bytearray(data))


class RandomFrame:
    """`sent` has the rows as they were encoded, and `rows` a copy that takes the damage."""

    def __init__(self, *, r=7, extended=True, row_bytes=4096, data_rows=None, seed=0):
        self.code = frame_code(r, extended=extended)
        self._random = Random(seed)
        data_rows = data_rows or self.code.dimension
        data = [as_row(self._random.randbytes(row_bytes)) for _ in range(data_rows)]
        parity = [as_row(bytes(row_bytes)) for _ in range(self.code.redundancy)]
        add_parity = self.code.bind(data, parity)
        add_parity()
        self.sent = data + parity
        self.rows = [row.copy() for row in self.sent]
        self._checks = RowChecks(row_hashes(self.sent, SALT), row_crcs(self.sent), SALT)

    def destroy(self, indexes):
        for index in indexes:
            self.rows[index] = as_row(self._random.randbytes(self.rows[index].nbytes))

    def flip(self, ber):
        """Flip random bits, and return how many."""
        flips = Flips(ber, seed=self._random.random())
        self.rows = [as_row(flips(row.tobytes())) for row in self.rows]
        return flips.count

    def repair(self):
        bad = self._checks.failing(self.rows, among=range(len(self.rows)))
        return repair_frame(self.code, self.rows, self._checks, bad)
