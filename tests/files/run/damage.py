"""Damage that takes a repair down each of its ways of writing."""

from tests.support import overwrite


def _holes_and_a_lost_end(data):
    data = overwrite(data, 0, bytes(9000))
    data = overwrite(data, len(data) // 2, b"rot")
    return data[:-3000]


DAMAGE = {
    "in place": _holes_and_a_lost_end,
    "moved": lambda data: data[:5000] + data[5100:],  # The file must be replaced by a new one.
    "longer": lambda data: overwrite(data, 70_000, b"rot") + bytes(700),
}
