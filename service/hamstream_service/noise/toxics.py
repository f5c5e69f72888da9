"""Toxics, which are toxiproxy's faults: its seven types and ours, as rules for a pipeline.

`TYPES` lists them. Each type has attributes, with toxiproxy's names and units, and a function that
takes those by keyword and returns the rules.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf
from typing import Any, NamedTuple

from hamstream.errors import UsageError
from hamstream_service.noise import stages
from hamstream_service.noise.conditions import Conditions
from hamstream_service.noise.fields import JsonFields
from hamstream_service.noise.pipeline import Rule
from hamstream_service.noise.stages import SettingsT, Stage
from hamstream_service.text import concerning, unknown

# toxiproxy calls a direction a stream.
DIRECTION_OF_STREAM = {"upstream": "up", "downstream": "down"}

_MILLISECOND = 1e-3
_MICROSECOND = 1e-6
_KILOBYTE = 1000


def _one_stage(stage_class: type[Stage[SettingsT]], settings: SettingsT) -> list[Rule]:
    return [Rule(stage_class.__name__, stage_class, settings)]


def _latency(*, latency: int, jitter: int) -> list[Rule]:
    settings = stages.DelaySettings(latency * _MILLISECOND, jitter * _MILLISECOND)
    return _one_stage(stages.Delay, settings)


def _bandwidth(*, rate: int) -> list[Rule]:
    return _one_stage(stages.RateLimit, stages.RateSettings(rate * _KILOBYTE))


def _slow_close(*, delay: int) -> list[Rule]:
    return _one_stage(stages.SlowClose, stages.WaitSettings(delay * _MILLISECOND))


def _timeout(*, timeout: int) -> list[Rule]:
    seconds = timeout * _MILLISECOND if timeout else inf
    return _one_stage(stages.Timeout, stages.WaitSettings(seconds))


def _reset_peer(*, timeout: int) -> list[Rule]:
    return _one_stage(stages.ResetPeer, stages.WaitSettings(timeout * _MILLISECOND))


def _slicer(*, average_size: int, size_variation: int, delay: int) -> list[Rule]:
    settings = stages.SlicerSettings(average_size, size_variation, pause=delay * _MICROSECOND)
    return _one_stage(stages.Slicer, settings)


def _limit_data(*, bytes: int) -> list[Rule]:
    return _one_stage(stages.ByteLimit, stages.ByteLimitSettings(bytes, stages.End.CUT))


def _damage(**attributes: Any) -> list[Rule]:
    """Return the rules for attributes that are also keys of `hamstream noise`."""
    return Conditions(**attributes).rules()


def _stall() -> list[Rule]:
    return _one_stage(stages.Stall, settings=None)


def _shared_bandwidth(*, rate: int) -> list[Rule]:
    settings = stages.RateSettings(rate * _KILOBYTE, shared_line=stages.LineSchedule())
    return _one_stage(stages.RateLimit, settings)


def _slow_open(*, delay: int) -> list[Rule]:
    return _one_stage(stages.DialDelay, stages.WaitSettings(delay * _MILLISECOND))


class ToxicType(NamedTuple):
    """What a type of toxic takes, and what it does."""

    # With their defaults. An int makes the attribute a whole number, and a float makes it a chance.
    attributes: Mapping[str, float]
    make_rules: Callable[..., list[Rule]]


TYPES: dict[str, ToxicType] = {
    # toxiproxy's own.
    "latency": ToxicType({"latency": 0, "jitter": 0}, _latency),
    "bandwidth": ToxicType({"rate": 0}, _bandwidth),
    "slow_close": ToxicType({"delay": 0}, _slow_close),
    "timeout": ToxicType({"timeout": 0}, _timeout),
    "reset_peer": ToxicType({"timeout": 0}, _reset_peer),
    "slicer": ToxicType({"average_size": 0, "size_variation": 0, "delay": 0}, _slicer),
    "limit_data": ToxicType({"bytes": 0}, _limit_data),
    # Ours.
    "corrupt": ToxicType(
        {"ber": 0.0, "burst_rate": 0.0, "burst_bits": 64, "burst_ber": 0.5}, _damage
    ),
    "slip": ToxicType({"lose": 0.0, "insert": 0.0, "repeat": 0.0, "run": 1}, _damage),
    "stall": ToxicType({}, _stall),
    "shared_bandwidth": ToxicType({"rate": 0}, _shared_bandwidth),
    "slow_open": ToxicType({"delay": 0}, _slow_open),
}


@dataclass(frozen=True)
class Toxic:
    """One fault of a proxy, with the fields that it has in the API."""

    name: str
    type: str
    stream: str
    toxicity: float = 1  # The chance that a connection gets it.
    attributes: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def parse(cls, body: object) -> Toxic:
        """Return the new toxic that the body of a request describes."""
        fields = JsonFields(body, subject="a toxic")
        type_name = fields.text("type")
        stream = fields.text("stream", default="downstream").lower()
        if type_name not in TYPES:
            raise unknown("toxic type", type_name, TYPES)
        if stream not in DIRECTION_OF_STREAM:
            raise UsageError(f"stream must be upstream or downstream, not {stream!r}")
        name = fields.text("name", default=f"{type_name}_{stream}")
        with_defaults = cls(name, type_name, stream, attributes=TYPES[type_name].attributes)
        return with_defaults.updated(body)

    def updated(self, body: object) -> Toxic:
        """Return a copy with the toxicity and attributes that `body` gives. The rest stays."""
        fields = JsonFields(body, subject="a toxic")
        given = JsonFields(fields.get("attributes", default={}), subject="attributes")
        with concerning("attributes"):
            attributes = self._merge_attributes(given)
            # Making the rules checks that the attributes make sense together.
            TYPES[self.type].make_rules(**attributes)
        toxicity = fields.chance("toxicity", default=self.toxicity)
        return replace(self, toxicity=toxicity, attributes=attributes)

    def _merge_attributes(self, given: JsonFields) -> dict[str, float]:
        merged: dict[str, float] = {}
        for key, type_default in TYPES[self.type].attributes.items():
            if isinstance(type_default, int):
                merged[key] = given.whole_number(key, default=int(self.attributes[key]))
            else:
                merged[key] = given.chance(key, default=self.attributes[key])
        return merged

    @cached_property
    def rules(self) -> list[Rule]:
        """Its rules. They are made once, so that a shared line outlasts changes to other toxics."""
        return [
            rule._replace(key=(self.name, rule.key), name=self.name, chance=self.toxicity)
            for rule in TYPES[self.type].make_rules(**self.attributes)
        ]

    def describe(self) -> dict[str, object]:
        """Return it as the API shows it."""
        return {
            "name": self.name,
            "type": self.type,
            "stream": self.stream,
            "toxicity": self.toxicity,
            "attributes": dict(self.attributes),
        }
