"""Takes one origin's frames, rebuilds the rows that are missing, and hands each row over twice.

A row is *new* when it arrives or is rebuilt: its messages need wait for nothing. It is *released*
once every earlier row has been released or lost, which is the order that streams need. Each happens
at most once, however often the line repeats a frame.

Rows are held from the floor up, for rebuilding. Every frame gives a floor at most 255 rows below
itself, and that bounds what is held.
"""

from __future__ import annotations

from math import inf
from typing import NamedTuple

from hamstream.codes.erasure import rebuild
from hamstream.oneway.options import OneWayCounters
from hamstream.oneway.wire import Payload


class TimedRow(NamedTuple):
    """A row, and when it arrived. For one that was rebuilt: the earliest that it could have."""

    data: bytes
    time: float


class Window:
    """The rows of one origin, beginning with the frame `first`."""

    def __init__(self, first: Payload, counters: OneWayCounters) -> None:
        self._counters = counters
        self._floor = _floor_of(first)
        self._next_to_release = self._floor
        self._end = self._floor  # Past the last row that is known to exist.
        # What was sent before this listener began is not the line's loss.
        is_parity = first.parity_index is not None
        self._first_expected = first.number + first.span if is_parity else first.number
        self._rows: dict[int, TimedRow] = {}
        self._time_below_floor = -inf  # Of the last row to be let go.
        self._parity: dict[int, bytes] = {}  # By index, for the group that begins at the floor.
        self._released: list[bytes] = []

    def add(self, payload: Payload, now: float) -> list[TimedRow]:
        """Return the rows that this frame makes new."""
        self._raise_floor(_floor_of(payload))
        if payload.parity_index is None:
            new_rows = self._add_row(payload, now)
        else:
            new_rows = self._add_parity(payload, payload.parity_index)
        self._release_ready()
        return new_rows

    def give_up(self) -> None:
        """Wait no longer for the rows that are missing."""
        self._raise_floor(self._end)

    def take_released(self) -> list[bytes]:
        released = self._released
        self._released = []
        return released

    def _add_row(self, payload: Payload, now: float) -> list[TimedRow]:
        number = payload.number
        if number < self._floor or number in self._rows:
            self._counters.duplicate_frames += 1
            return []
        self._end = max(self._end, number + 1)
        self._rows[number] = TimedRow(payload.row, now)
        return [self._rows[number]]

    def _add_parity(self, payload: Payload, index: int) -> list[TimedRow]:
        if payload.number < self._floor:  # Its group is complete, or given up.
            return []
        group = range(payload.number, payload.number + payload.span)
        self._end = max(self._end, group.stop)
        self._parity[index] = payload.row
        missing_count = sum(number not in self._rows for number in group)
        can_complete = missing_count <= len(self._parity)
        rebuilt = self._rebuild(group) if missing_count and can_complete else []
        if can_complete or index == 0:
            self._raise_floor(group.stop)
        return rebuilt

    def _rebuild(self, group: range) -> list[TimedRow]:
        rows = self._rows
        present = {number - group.start: rows[number].data for number in group if number in rows}
        rebuilt = []
        for place, data in sorted(rebuild(len(group), present, self._parity).items()):
            number = group.start + place
            earliest_time = rows[number - 1].time if place else self._time_below_floor
            rows[number] = TimedRow(data, earliest_time)
            self._counters.rebuilt_frames += 1
            if number >= self._first_expected:  # An earlier listener may have had its messages.
                rebuilt.append(rows[number])
        return rebuilt

    def _raise_floor(self, floor: int) -> None:
        if floor <= self._floor:
            return
        first_counted = max(self._next_to_release, self._first_expected)
        lost_count = max(0, floor - first_counted)
        for number in sorted(self._rows):
            if number >= floor:
                break
            row = self._rows.pop(number)
            self._time_below_floor = row.time
            if number >= self._next_to_release:
                self._released.append(row.data)
            if number >= first_counted:
                lost_count -= 1
        self._counters.lost_frames += lost_count
        self._floor = floor
        self._next_to_release = max(self._next_to_release, floor)
        self._parity = {}

    def _release_ready(self) -> None:
        while row := self._rows.get(self._next_to_release):
            self._released.append(row.data)
            self._next_to_release += 1


def _floor_of(payload: Payload) -> int:
    return payload.number - payload.span if payload.parity_index is None else payload.number
