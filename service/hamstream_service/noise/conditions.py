"""The state of one direction of a noisy link, from flags, profiles, `admin set` or a test."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, TypeAlias

from hamstream.errors import UsageError
from hamstream.faults import Bursts, Fault, Flips, Slips, WindowFlips
from hamstream_service import units
from hamstream_service.daemon.settings import parse_all
from hamstream_service.noise import stages
from hamstream_service.noise.pipeline import Rule
from hamstream_service.noise.relay import WAYS
from hamstream_service.text import unknown

_SLICE_PAUSE = 0.001


@dataclass(frozen=True)
class Conditions:
    ber: float = 0
    burst_rate: float = 0
    burst_bits: int = 64
    burst_ber: float = 0.5
    flips: int = 0
    window: int = 4096
    stride: int = 0
    lose: float = 0
    insert: float = 0
    repeat: float = 0
    run: int = 1
    drop: float = 0
    reorder: float = 0
    latency: float = 0
    jitter: float = 0
    rate: float = 0
    shared_rate: float = 0
    connect_delay: float = 0
    slice: int = 0
    stall: bool = False
    reset_after: int | None = None
    cut_after: int | None = None

    def __post_init__(self) -> None:
        if not 1 <= self.run <= 65536 or not 0 <= self.flips <= 4096:
            raise UsageError("run must be between 1 and 65536, and flips between 0 and 4096")
        if (self.insert + self.repeat) * self.run > 16:
            raise UsageError(
                "that would add more than 16 bytes for each one: lower the rate or the run"
            )
        too_slow = 0 < self.rate < 8 or 0 < self.shared_rate < 8
        if max(self.latency + self.jitter, self.connect_delay) > 3600 or too_slow:
            raise UsageError("delays can be an hour at most, and a rate must be 8 bit/s at least")
        if self.burst_rate and self.burst_bits < 1:
            raise UsageError(f"burst_bits must be at least 1, not {self.burst_bits}")
        for _, kind, arguments in self.recipes():
            kind(*arguments)

    def recipes(self) -> list[tuple[str, Callable[..., Fault], tuple[Any, ...]]]:
        """For each fault that is on: the counter it adds to, its class, and its arguments."""
        every: list[tuple[float, str, Callable[..., Fault], tuple[Any, ...]]] = [
            (self.ber, "flipped_bits", Flips, (self.ber,)),
            (
                self.burst_rate,
                "flipped_bits",
                Bursts,
                (self.burst_rate, self.burst_bits, self.burst_ber),
            ),
            (self.flips, "flipped_bits", WindowFlips, (self.flips, self.window, self.stride)),
            (self.lose, "lost_bytes", Slips, ("lose", self.lose, self.run)),
            (self.insert, "inserted_bytes", Slips, ("insert", self.insert, self.run)),
            (self.repeat, "repeated_bytes", Slips, ("repeat", self.repeat, self.run)),
        ]
        return [recipe[1:] for recipe in every if recipe[0]]

    def rules(self) -> list[Rule]:
        """For a stream. A fault whose key holds its value starts afresh when that changes."""
        wanted = [
            (self.connect_delay, Rule("dial", stages.DialDelay, (self.connect_delay,))),
            *((True, Rule(recipe, stages.Damage, recipe)) for recipe in self.recipes()),
            (self.rate, Rule("rate", stages.Rate, (self.rate / 8, None))),
            (self.shared_rate, Rule("shared", stages.Rate, (self.shared_rate / 8, stages.Line()))),
            (self.latency or self.jitter, Rule("delay", stages.Delay, (self.latency, self.jitter))),
            (self.stall, Rule("stall", stages.Stall)),
            (self.slice, Rule("slice", stages.Slice, (self.slice, 0, _SLICE_PAUSE))),
        ]
        for limit, end in (self.reset_after, stages.End.ABORT), (self.cut_after, stages.End.CUT):
            wanted.append((limit is not None, Rule((limit, end), stages.Limit, (limit, end))))
        return [rule for on, rule in wanted if on]


PROFILES: dict[str, dict[str, object]] = {
    "clean": {},
    "noisy-uart": {"rate": 115200, "ber": 1e-5, "lose": 5e-5, "insert": 1e-5, "run": 8},
    "fading-radio": {
        "rate": 57600, "latency": "40ms", "jitter": "15ms", "ber": 1e-4,
        "burst_rate": 2e-5, "burst_bits": 400, "burst_ber": 0.1, "lose": 2e-5, "run": 252,
    },
    "satellite": {"rate": "2Mbit", "latency": "300ms", "jitter": "5ms", "ber": 1e-6},
    "lossy-wifi": {"latency": "5ms", "jitter": "3ms", "drop": 0.03, "run": 2, "repeat": 0.001},
}  # fmt: skip


def _size_or_off(value: object) -> int | None:
    return None if str(value).lower() in ("off", "none") else units.parse_size(value)


def _or_zero(parse: Callable[[object], Any]) -> Callable[[object], Any]:
    return lambda value: parse(0 if str(value).lower() in ("off", "none") else value)


_PARSERS: dict[str, Callable[[object], Any]] = {
    **dict.fromkeys(
        ("ber", "burst_rate", "burst_ber", "lose", "insert", "repeat", "drop", "reorder"),
        _or_zero(units.parse_rate),
    ),
    **dict.fromkeys(("burst_bits", "flips", "run"), _or_zero(units.parse_whole)),
    **dict.fromkeys(("window", "stride", "slice"), _or_zero(units.parse_size)),
    **dict.fromkeys(("latency", "jitter", "connect_delay"), _or_zero(units.parse_time)),
    **dict.fromkeys(("reset_after", "cut_after"), _size_or_off),
    **dict.fromkeys(("rate", "shared_rate"), _or_zero(units.parse_speed)),
    "stall": _or_zero(units.parse_switch),
}
_DATAGRAMS_ONLY = {"drop", "reorder"}
_STREAMS_ONLY = {
    "lose",
    "insert",
    "slice",
    "reset_after",
    "cut_after",
    "shared_rate",
    "connect_delay",
}

Ways: TypeAlias = dict[str, Conditions]
CLEAN: Ways = dict.fromkeys(WAYS, Conditions())


def keys_for(udp: bool) -> tuple[str, ...]:
    barred = _STREAMS_ONLY if udp else _DATAGRAMS_ONLY
    return (
        "profile",
        "direction",
        *(field.name for field in fields(Conditions) if field.name not in barred),
    )


def changed(
    ways: Ways, settings: Mapping[str, object], udp: bool, name: Callable[[str], str] = str
) -> Ways:
    """A profile replaces everything; other keys one thing each. A value may be "up:X,down:Y"."""
    given = {key.replace("-", "_"): value for key, value in settings.items()}
    direction = str(given.pop("direction", "both"))
    if direction not in (*WAYS, "both"):
        raise unknown("direction", direction, (*WAYS, "both"))
    for key in given.keys() & _PARSERS.keys() - set(keys_for(udp)):
        raise UsageError(
            f"{name(key)} is for {'streams, not datagrams' if udp else 'datagrams: it needs --udp'}"
        )
    chosen: dict[str, dict[str, object]] = {way: {} for way in WAYS}
    for key, value in given.items():
        for part in str(value).split(","):
            way, _, text = part.strip().rpartition(":")
            if way not in (*WAYS, ""):
                raise unknown("direction", way, WAYS)
            for each in WAYS if not way and direction == "both" else [way or direction]:
                chosen[each][key] = text
    return {way: _applied(ways[way], chosen[way], udp, name) for way in WAYS}


def _applied(
    conditions: Conditions, settings: dict[str, object], udp: bool, name: Callable[[str], str]
) -> Conditions:
    if (profile := settings.pop("profile", None)) is not None:
        if profile not in PROFILES:
            raise unknown("profile", str(profile), PROFILES)
        if not PROFILES[str(profile)].keys() <= set(keys_for(udp)):
            raise UsageError(
                f"the profile {profile} is for "
                f"{'streams, not datagrams' if udp else 'datagrams: it needs --udp'}"
            )
        conditions, settings = Conditions(), PROFILES[str(profile)] | settings
    return replace(conditions, **parse_all(settings, _PARSERS, name))
