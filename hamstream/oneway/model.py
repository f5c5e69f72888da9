"""Works out what a one-way link loses with given settings, from the decoder's own model.

A frame is lost to flipped bits, or because a radio packet that holds part of it is. One packet may
hold parts of several frames, so losses are not independent. They are counted exactly by going
through a group's frames in order, and remembering only whether the packet in progress is lost.

On a line without flips this errs on the safe side: there a frame can do without its own parity.
"""

from __future__ import annotations

from math import expm1, log1p
from typing import NamedTuple

from hamstream.buffers import ceiling
from hamstream.link.tuning import survival
from hamstream.oneway.options import OneWayOptions
from hamstream.oneway.wire import row_room

# Numbers and a record's head take about so many bytes in the middle of a long stream.
_TYPICAL_ROW_NUMBER = 100_000
_TYPICAL_RECORD_HEAD_BYTES = 9


class LossyLine(NamedTuple):
    """What a line does to bytes."""

    ber: float
    packet_loss: float = 0.0
    packet_size: int = 252


class StreamForecast(NamedTuple):
    """What a stream can expect."""

    mode: str
    goodput: float  # The share of the line's rate that delivers data.
    frame_loss: float  # The share of frames that parity must rebuild.
    loss: float  # The chance that the stream is reset.
    dropout: int  # The most bytes in a row that the line may lose, if it loses no others.


def forecast(options: OneWayOptions, line: LossyLine, stream_size: int) -> StreamForecast:
    code = options.code_for(options.frame_size)
    frame_bytes = options.frame_wire_size
    data_bytes = row_room(options, _TYPICAL_ROW_NUMBER) - _TYPICAL_RECORD_HEAD_BYTES
    survives_flips = survival(code, options.frame_size, line.ber)

    def loss_of(rows: int) -> float:
        parity = options.parity_count(rows, for_connection=True)
        return _group_loss(rows, parity, frame_bytes, survives_flips, line)

    rows = options.group_rows
    full_groups, last_rows = divmod(ceiling(stream_size, data_bytes), rows)
    loss = loss_of(last_rows) if last_rows else 0.0
    if full_groups:
        loss += (1 - loss) * _at_least_once(loss_of(rows), full_groups)

    parity = options.parity_count(rows, for_connection=True)
    packets_touched = 1 + (frame_bytes - 1) / line.packet_size
    return StreamForecast(
        mode=str(code),
        goodput=data_bytes / frame_bytes * rows / (rows + parity),
        frame_loss=1 - survives_flips * (1 - line.packet_loss) ** packets_touched,
        loss=loss,
        dropout=max(0, parity - 1) * frame_bytes,
    )


def _at_least_once(chance: float, tries: int) -> float:
    """Return 1 - (1 - chance)^tries, in a form that keeps small chances exact."""
    return 1.0 if chance >= 1 else -expm1(tries * log1p(-chance))


def _group_loss(
    rows: int, parity: int, frame_bytes: int, survives_flips: float, line: LossyLine
) -> float:
    """Return the chance that more of a group's frames are lost than it has parity."""
    kept = 1 - line.packet_loss
    # Entry n of each is the chance of n lost frames, with the packet in progress kept or lost.
    if_kept = [kept] + [0.0] * parity
    if_lost = [line.packet_loss] + [0.0] * parity
    failure = 0.0
    last_packet = 0
    for frame in range(rows + parity):
        end_packet = ((frame + 1) * frame_bytes - 1) // line.packet_size
        new_packets = end_packet - last_packet
        begins_a_packet = frame > 0 and frame * frame_bytes % line.packet_size == 0
        last_packet = end_packet
        either = [first + second for first, second in zip(if_kept, if_lost, strict=True)]

        whole_so_far = either if begins_a_packet else if_kept
        arrives = [chance * kept**new_packets * survives_flips for chance in whole_so_far]
        ends_kept = [chance * kept for chance in either] if new_packets else if_kept
        ends_lost = [chance * line.packet_loss for chance in either] if new_packets else if_lost
        spoilt = [max(0.0, total - part) for total, part in zip(ends_kept, arrives, strict=True)]

        failure += spoilt[-1] + ends_lost[-1]
        if_kept = [sum(pair) for pair in zip(arrives, [0.0, *spoilt[:-1]], strict=True)]
        if_lost = [0.0, *ends_lost[:-1]]
    return min(1.0, failure)
