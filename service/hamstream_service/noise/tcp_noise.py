"""`hamstream noise` for streams: one relay, whose faults `admin set` can change."""

from __future__ import annotations

from collections.abc import Mapping

from hamstream.aio import Address
from hamstream_service.daemon.instance import Facts, Instance
from hamstream_service.noise.conditions import LinkConditions, apply_settings, settable_keys
from hamstream_service.noise.relay import Relay
from hamstream_service.noise.shared import Shared


class StreamNoise(Instance):
    """A `Relay` as the admin socket, the metrics and the fixtures see it."""

    role = "noise"
    settable = settable_keys(udp=False)

    def __init__(
        self, address: Address, target: Address, conditions: LinkConditions, seed: int
    ) -> None:
        super().__init__(address)
        self.relay = Relay(target, str(seed), Shared(self.log))
        self._set_conditions(conditions)

    async def start(self) -> None:
        self.address = await self.relay.listen(self.address)

    def close(self) -> None:
        self.relay.close()

    def counters(self) -> dict[str, int]:
        return dict(self.relay.counters)

    def gauges(self) -> dict[str, float]:
        return {"streams_open": len(self.relay.connections)}

    def links(self) -> list[Facts]:
        return [connection.facts() for connection in self.relay.connections]

    def change(self, settings: Mapping[str, object]) -> None:
        self._set_conditions(apply_settings(self._conditions, settings, udp=False))

    def _set_conditions(self, conditions: LinkConditions) -> None:
        self._conditions = conditions
        self.relay.set_rules({direction: each.rules() for direction, each in conditions.items()})
