"""Numbers a sender's rows, gathers them into groups, and makes each group's parity.

One group is *open*, and takes the new rows. The parity of the one before may still be waiting, so
that a datagram need not queue behind it. The open group is closed only once that parity has gone,
which keeps every row within 255 of the floor.
"""

from __future__ import annotations

from enum import IntEnum
from math import inf
from typing import NamedTuple

from hamstream.codes.erasure import parity_rows
from hamstream.oneway.options import OneWayOptions

# On a line with time to spare, a group is closed this long after its first row. Sooner would cost
# more parity, and later would hold up what follows a lost frame.
_GROUP_SECONDS = 1.0


class ParityNeed(IntEnum):
    """What a row asks of the parity. A group gets the most that any of its rows asks."""

    NONE = 0  # It only repeats what is known, so it opens no group.
    USUAL = 1
    CONNECTION = 2  # More still, if the group is short.


class ParityRow(NamedTuple):
    """One of the parity rows of so many `rows`, from `first` on."""

    first: int
    rows: int
    parity_index: int
    data: bytes


class Groups:
    """The rows for which parity has yet to be sent."""

    def __init__(self) -> None:
        self.next_number = 0
        self.close_time = inf  # When to close the open group, if the line is idle by then.
        self._rows: list[bytes] = []
        self._need = ParityNeed.NONE
        # It is sent from the end, so that index 0 tells a listener that no more will come.
        self._parity: list[ParityRow] = []

    @property
    def floor(self) -> int:
        return self._parity[0].first if self._parity else self.next_number - len(self._rows)

    @property
    def has_parity(self) -> bool:
        return bool(self._parity)

    def is_full(self, options: OneWayOptions) -> bool:
        return len(self._rows) >= options.group_rows

    def add(self, row: bytes, need: ParityNeed, now: float) -> None:
        self.next_number += 1
        if not self._rows:
            if need is ParityNeed.NONE:
                return
            self.close_time = now + _GROUP_SECONDS
        self._rows.append(row)
        self._need = max(self._need, need)

    def hurry(self) -> None:
        """Have the open group closed as soon as the line is idle."""
        if self._rows:
            self.close_time = -inf

    def close(self, options: OneWayOptions) -> None:
        assert not self._parity
        rows = self._rows
        first = self.floor
        count = options.parity_count(len(rows), for_connection=self._need is ParityNeed.CONNECTION)
        self.abandon()
        for index, data in enumerate(parity_rows(count, rows)):
            self._parity.append(ParityRow(first, len(rows), index, data))

    def take_parity(self) -> ParityRow:
        return self._parity.pop()

    def abandon(self) -> None:
        """Send no more parity for the rows so far."""
        self._rows = []
        self._need = ParityNeed.NONE
        self._parity = []
        self.close_time = inf
