"""A UDP relay that drops, reorders, repeats, delays and corrupts packets.

Packets need not stay in order, so this has no use for stages and their queues. The fate of a packet
is decided as it arrives, and a delayed one waits on a timer of its own.

Each sender gets its own socket towards the target, so that a reply can be told whom it is for.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Mapping
from functools import partial
from random import Random
from time import monotonic
from typing import Any, NamedTuple

from hamstream.aio import Address, Port, Senders, name_of
from hamstream.buffers import MIB
from hamstream.faults import Chance, Fault
from hamstream_service.daemon.instance import Facts
from hamstream_service.daemon.udp_base import DatagramInstance
from hamstream_service.noise.conditions import (
    BITS_PER_BYTE,
    Conditions,
    LinkConditions,
    apply_settings,
    settable_keys,
)
from hamstream_service.noise.stages import DamageRecipe

# Nothing can hold a UDP sender back, so past either of these a direction drops what comes, as a
# router with a full queue does: the bytes that are being delayed, and the queue for a limited line.
_MAX_HELD = 16 * MIB
_MAX_BACKLOG_SECONDS = 1.0
# A delayed packet counts for this many bytes beyond its data, so that empty ones are bounded too.
_PACKET_OVERHEAD = 256
# A reordered packet waits this long for later ones to pass it: a few timer ticks.
_REORDER_SECONDS = 0.005

_COUNTERS = (
    "flipped_bits",
    "corrupted_packets",
    "dropped_packets",
    "repeated_packets",
    "reordered_packets",
    "delayed_packets",
    "packets_up",
    "packets_down",
    "bytes_up",
    "bytes_down",
)


class _EventDraws(NamedTuple):
    """The random draws for one kind of event, and the settings that they were made for."""

    rate: float
    run: int
    draw: Chance


class _PacketFaults:
    """The faults of one direction, which the packets of all senders share."""

    def __init__(self, direction: str, seed: int, counters: dict[str, int]) -> None:
        self._seed = f"{seed} {direction}"
        self._counters = counters
        self._packets_counter = f"packets_{direction}"
        self._bytes_counter = f"bytes_{direction}"
        self._draws: dict[str, _EventDraws] = {}
        self._flips: dict[DamageRecipe, Fault] = {}
        self._flips_made_for: Conditions | None = None
        self._jitter_random = Random(self._seed)
        self._held = 0
        self._line_free_at = 0.0

    def carry(self, data: bytes, conditions: Conditions, send: Callable[[bytes], None]) -> None:
        """Drop a packet, or `send` it: now or later, once or twice, intact or not."""
        now = monotonic()
        counters = self._counters
        counters[self._packets_counter] += 1
        counters[self._bytes_counter] += len(data)

        # This is drawn for every packet, so that a stall does not shift which others are lost.
        is_lost = self._happens("drop", conditions.drop, conditions.run)
        is_backlogged = conditions.rate and self._line_free_at - now > _MAX_BACKLOG_SECONDS
        if is_lost or conditions.stall or is_backlogged or self._held > _MAX_HELD:
            counters["dropped_packets"] += 1
            return

        damaged = self._flip_bits(data, conditions)
        if damaged != data:
            counters["corrupted_packets"] += 1
        delay = self._choose_delay(len(data), conditions, now)
        copies = 1
        if self._happens("repeat", conditions.repeat):
            counters["repeated_packets"] += 1
            copies = 2
        for _ in range(copies):
            if delay:
                self._held += len(data) + _PACKET_OVERHEAD
                asyncio.get_running_loop().call_later(delay, self._send_delayed, damaged, send)
            else:
                send(damaged)

    def _happens(self, event: str, rate: float, run: int = 1) -> bool:
        """Draw whether the event strikes this packet. Its draws restart if its settings change."""
        if not rate:
            return False
        draws = self._draws.get(event)
        if draws is None or draws.rate != rate or draws.run != run:
            draws = _EventDraws(rate, run, Chance(rate, run, seed=f"{self._seed} {event}"))
            self._draws[event] = draws
        return draws.draw()

    def _flip_bits(self, data: bytes, conditions: Conditions) -> bytes:
        if conditions is not self._flips_made_for:
            # A change restarts only the faults that it touches.
            self._flips = {
                recipe: self._flips.get(recipe) or recipe.build(self._seed)
                for recipe in conditions.flip_recipes()
            }
            self._flips_made_for = conditions
        for fault in self._flips.values():
            count_before = fault.count
            data = fault(data)
            self._counters["flipped_bits"] += fault.count - count_before
        return data

    def _choose_delay(self, size: int, conditions: Conditions, now: float) -> float:
        """Return how long a packet must wait, and book its time on the line if that is limited."""
        jitter = self._jitter_random.uniform(-1, 1) * conditions.jitter
        delay = max(0.0, conditions.latency + jitter)
        if conditions.rate:
            start = max(now, self._line_free_at)
            self._line_free_at = start + BITS_PER_BYTE * size / conditions.rate
            delay += self._line_free_at - now
        if delay > 0:
            self._counters["delayed_packets"] += 1
        if self._happens("reorder", conditions.reorder):
            self._counters["reordered_packets"] += 1
            delay += _REORDER_SECONDS
        return delay

    def _send_delayed(self, data: bytes, send: Callable[[bytes], None]) -> None:
        self._held -= len(data) + _PACKET_OVERHEAD
        send(data)


class DatagramNoise(DatagramInstance):
    """`hamstream noise --udp`: one relay, whose faults `admin set` can change."""

    role = "noise"
    settable = settable_keys(udp=True)

    def __init__(
        self, address: Address, target: Address, conditions: LinkConditions, seed: int
    ) -> None:
        super().__init__(address, target)
        self._conditions = conditions
        self._counters = dict.fromkeys(_COUNTERS, 0)
        self._up = _PacketFaults("up", seed, self._counters)
        self._down = _PacketFaults("down", seed, self._counters)
        self._senders: Senders[Any, Port] = Senders(Port.close)

    def _on_datagram(self, data: bytes, sender: Any) -> None:
        port = self._senders.use(sender)
        if not port:
            port = self._senders.add(sender, lambda: self._open_port_to_target(sender))
        if port:
            self._up.carry(data, self._conditions["up"], port.send)
        else:
            self._counters["dropped_packets"] += 1
            reason = "no socket towards the target is to be had"
            self.log.warning(f"packet from {name_of(sender)}: refused: {reason}")

    def _open_port_to_target(self, sender: Any) -> Port:
        def on_reply(data: bytes, _target: Any) -> None:
            self._senders.use(sender)  # A sender that gets replies is not idle.
            self._down.carry(data, self._conditions["down"], partial(self._port.send, to=sender))

        return Port(self._destination, on_reply, bind=False)

    def _sweep(self, *, everything: bool) -> None:
        self._senders.expire(everything=everything)

    def counters(self) -> dict[str, int]:
        return dict(self._counters)

    def gauges(self) -> dict[str, float]:
        return {"streams_open": len(self._senders)}

    def links(self) -> list[Facts]:
        return [{"peer": name_of(sender), "state": "up"} for sender in self._senders.entries]

    def change(self, settings: Mapping[str, object]) -> None:
        self._conditions = apply_settings(self._conditions, settings, udp=True)
