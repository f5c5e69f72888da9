"""`hamstream noise` for streams: one relay, whose faults `admin set` can change."""

from __future__ import annotations

from collections.abc import Mapping

from hamstream.aio import Address
from hamstream_service.daemon.instance import Facts, Instance
from hamstream_service.noise import conditions
from hamstream_service.noise.conditions import Ways
from hamstream_service.noise.relay import Relay, Shared


class Noise(Instance):
    role = "noise"
    settable = conditions.keys_for(udp=False)

    def __init__(self, address: Address, target: Address, ways: Ways, seed: int) -> None:
        super().__init__(address)
        self.relay = Relay(target, str(seed), Shared(self.log))
        self._set(ways)

    async def start(self) -> None:
        self.address = await self.relay.listen(self.address)

    def close(self) -> None:
        self.relay.stop_listening()
        self.relay.drop_connections()

    def counters(self) -> dict[str, int]:
        return dict(self.relay.counters)

    def gauges(self) -> dict[str, float]:
        return {"streams_open": len(self.relay.connections)}

    def links(self) -> list[Facts]:
        return [each.facts() for each in self.relay.connections]

    def change(self, settings: Mapping[str, object]) -> None:
        self._set(conditions.changed(self._ways, settings, udp=False))

    def _set(self, ways: Ways) -> None:
        self._ways = ways
        self.relay.set_rules({way: each.rules() for way, each in ways.items()})
