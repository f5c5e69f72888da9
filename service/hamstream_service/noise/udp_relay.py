"""A UDP relay that drops, reorders, repeats, delays and corrupts packets."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Mapping
from functools import partial
from random import Random
from time import monotonic
from typing import Any

from hamstream.aio import Address, Port, Senders, name_of
from hamstream.faults import Chance, Fault
from hamstream_service.daemon.instance import Facts
from hamstream_service.daemon.udp_base import DatagramInstance
from hamstream_service.noise import conditions
from hamstream_service.noise.conditions import Conditions, Ways
from hamstream_service.noise.relay import WAYS

_MAX_HELD = 16 << 20
_PACKET_COST = 256
_OVERTAKE_TIME = 0.005  # how long a reordered packet waits for later ones to pass
_MAX_BACKLOG = 1.0  # seconds of a limited line
_COUNTERS = (
    *("flipped_bits", "corrupted_packets", "dropped_packets", "repeated_packets"),
    *(
        "reordered_packets",
        "delayed_packets",
        "packets_up",
        "packets_down",
        "bytes_up",
        "bytes_down",
    ),
)


class _Way:
    def __init__(self, name: str, seed: int, counted: dict[str, int]) -> None:
        self._name, self._seed, self._counted = name, f"{seed} {name}", counted
        self._conditions: Conditions | None = None
        self._flips: dict[object, Fault] = {}
        self._jitter = Random(self._seed)
        self._chances: dict[tuple[str, float, int], Chance] = {}
        self._held, self._line_free = 0, 0.0

    def _happens(self, what: str, rate: float, run: int = 1) -> bool:
        if not rate:
            return False
        if (what, rate, run) not in self._chances:
            self._chances = {key: chance for key, chance in self._chances.items() if key[0] != what}
            self._chances[what, rate, run] = Chance(rate, run, f"{self._seed} {what}")
        return self._chances[what, rate, run]()

    def _damage(self, data: bytes, settings: Conditions) -> bytes:
        if settings is not self._conditions:  # a change restarts only the faults that it touches
            self._conditions = settings
            self._flips = {
                recipe: self._flips.get(recipe) or recipe[1](*recipe[2], seed=self._seed)
                for recipe in settings.recipes()
                if recipe[0] == "flipped_bits"
            }
        for fault in self._flips.values():
            before, data = fault.count, fault(data)
            self._counted["flipped_bits"] += fault.count - before
        return data

    def carry(self, data: bytes, settings: Conditions, send: Callable[[bytes], None]) -> None:
        counted, now = self._counted, monotonic()
        counted[f"packets_{self._name}"] += 1
        counted[f"bytes_{self._name}"] += len(data)
        overflow = self._held > _MAX_HELD or (
            settings.rate and self._line_free - now > _MAX_BACKLOG
        )
        if self._happens("drop", settings.drop, settings.run) or settings.stall or overflow:
            counted["dropped_packets"] += 1
            return
        damaged = self._damage(data, settings)
        counted["corrupted_packets"] += damaged != data
        delay = max(0.0, settings.latency + self._jitter.uniform(-1, 1) * settings.jitter)
        if settings.rate:
            self._line_free = max(now, self._line_free) + 8 * len(data) / settings.rate
            delay += self._line_free - now
        counted["delayed_packets"] += delay > 0
        if self._happens("reorder", settings.reorder):
            counted["reordered_packets"] += 1
            delay += _OVERTAKE_TIME
        repeated = self._happens("repeat", settings.repeat)
        counted["repeated_packets"] += repeated
        for _ in range(1 + repeated):
            if delay:
                self._held += len(data) + _PACKET_COST
                asyncio.get_running_loop().call_later(delay, self._release, damaged, send)
            else:
                send(damaged)

    def _release(self, data: bytes, send: Callable[[bytes], None]) -> None:
        self._held -= len(data) + _PACKET_COST
        send(data)


class DatagramNoise(DatagramInstance):
    role = "noise"
    settable = conditions.keys_for(udp=True)

    def __init__(self, address: Address, target: Address, ways: Ways, seed: int) -> None:
        super().__init__(address, target)
        self._ways = ways
        self._counted = dict.fromkeys(_COUNTERS, 0)
        self._up, self._down = (_Way(way, seed, self._counted) for way in WAYS)
        self._senders: Senders[Any, Port] = Senders(Port.close)

    def _on_datagram(self, data: bytes, sender: Any) -> None:
        if port := self._senders.use(sender) or self._senders.add(
            sender, lambda: self._towards_target(sender)
        ):
            self._up.carry(data, self._ways["up"], port.send)
        else:
            self._counted["dropped_packets"] += 1
            self.log(
                True,
                f"packet from {name_of(sender)}: refused: no socket towards the target is to be "
                "had",
            )

    def _towards_target(self, sender: Any) -> Port:
        def reply(data: bytes, _: Any) -> None:
            self._senders.use(sender)
            self._down.carry(data, self._ways["down"], partial(self._port.send, to=sender))

        return Port(self._destination, reply, bind=False)

    def _sweep(self, everything: bool) -> None:
        self._senders.expire(everything)

    def counters(self) -> dict[str, int]:
        return dict(self._counted)

    def gauges(self) -> dict[str, float]:
        return {"streams_open": len(self._senders)}

    def links(self) -> list[Facts]:
        return [{"peer": name_of(sender), "state": "up"} for sender in self._senders.entries]

    def change(self, settings: Mapping[str, object]) -> None:
        self._ways = conditions.changed(self._ways, settings, udp=True)
