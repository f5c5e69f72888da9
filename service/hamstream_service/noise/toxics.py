"""Toxics: toxiproxy's name for faults. Its seven types and ours, as rules for the engine."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf
from typing import Any, NamedTuple, TypeAlias

from hamstream.errors import UsageError
from hamstream_service.noise import stages
from hamstream_service.noise.conditions import Conditions
from hamstream_service.noise.fields import Fields
from hamstream_service.noise.pipeline import Rule
from hamstream_service.text import concerning, unknown

STREAMS = {"upstream": "up", "downstream": "down"}
_MS = 1e-3
_Rules: TypeAlias = Callable[..., list[Rule]]


class ToxicType(NamedTuple):
    attributes: Mapping[str, float]  # with their defaults. An int is whole; a float is a chance
    rules: _Rules


def _one(kind: type[stages.Stage], *settings: object) -> list[Rule]:
    return [Rule(kind.__name__, kind, settings)]


def _damage(**attributes: Any) -> list[Rule]:
    return Conditions(**attributes).rules()


TYPES: dict[str, ToxicType] = {
    "latency": ToxicType(
        {"latency": 0, "jitter": 0},
        lambda latency, jitter: _one(stages.Delay, latency * _MS, jitter * _MS),
    ),
    "bandwidth": ToxicType({"rate": 0}, lambda rate: _one(stages.Rate, 1000 * rate, None)),
    "slow_close": ToxicType({"delay": 0}, lambda delay: _one(stages.SlowClose, delay * _MS)),
    "timeout": ToxicType(
        {"timeout": 0}, lambda timeout: _one(stages.Timeout, timeout * _MS or inf)
    ),
    "reset_peer": ToxicType({"timeout": 0}, lambda timeout: _one(stages.ResetPeer, timeout * _MS)),
    "slicer": ToxicType(
        {"average_size": 0, "size_variation": 0, "delay": 0},
        lambda average_size, size_variation, delay: _one(
            stages.Slice, average_size, size_variation, delay * 1e-6
        ),
    ),
    "limit_data": ToxicType({"bytes": 0}, lambda bytes: _one(stages.Limit, bytes, stages.End.CUT)),
    # Ours.
    "corrupt": ToxicType(
        {"ber": 0.0, "burst_rate": 0.0, "burst_bits": 64, "burst_ber": 0.5}, _damage
    ),
    "slip": ToxicType({"lose": 0.0, "insert": 0.0, "repeat": 0.0, "run": 1}, _damage),
    "stall": ToxicType({}, lambda: _one(stages.Stall)),
    "shared_bandwidth": ToxicType(
        {"rate": 0}, lambda rate: _one(stages.Rate, 1000 * rate, stages.Line())
    ),
    "slow_open": ToxicType({"delay": 0}, lambda delay: _one(stages.DialDelay, delay * _MS)),
}


@dataclass(frozen=True)
class Toxic:
    name: str
    type: str
    stream: str
    toxicity: float = 1
    attributes: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def parse(cls, body: object) -> Toxic:
        fields = Fields(body, "a toxic")
        kind, stream = fields.text("type"), fields.text("stream", "downstream").lower()
        if kind not in TYPES:
            raise unknown("toxic type", kind, TYPES)
        if stream not in STREAMS:
            raise UsageError(f"stream must be upstream or downstream, not {stream!r}")
        name = fields.text("name", f"{kind}_{stream}")
        return cls(name, kind, stream, attributes=TYPES[kind].attributes).changed(body)

    def changed(self, body: object) -> Toxic:
        """With the attributes merged in."""
        fields = Fields(body, "a toxic")
        given = Fields(fields.get("attributes", {}), "attributes")
        with concerning("attributes"):
            attributes = {
                key: given.whole(key, int(self.attributes[key]))
                if type(usual) is int
                else given.share(key, self.attributes[key])
                for key, usual in TYPES[self.type].attributes.items()
            }
            TYPES[self.type].rules(**attributes)  # which checks them as a whole
        return replace(
            self, toxicity=fields.share("toxicity", self.toxicity), attributes=attributes
        )

    @cached_property
    def rules(self) -> list[Rule]:
        return [
            rule._replace(key=(self.name, rule.key), name=self.name, chance=self.toxicity)
            for rule in TYPES[self.type].rules(**self.attributes)
        ]

    def describe(self) -> dict[str, object]:
        return {
            "name": self.name,
            "type": self.type,
            "stream": self.stream,
            "toxicity": self.toxicity,
            "attributes": dict(self.attributes),
        }
