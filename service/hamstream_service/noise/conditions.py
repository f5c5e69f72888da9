"""The state of one direction of a noisy link, from flags, profiles, `admin set` or a test."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, TypeAlias

from hamstream.errors import UsageError
from hamstream.faults import Bursts, Fault, Flips, Slips, WindowFlips
from hamstream_service import units
from hamstream_service.daemon.settings import parse_all
from hamstream_service.text import unknown

WAYS = ("up", "down")  # towards the target, and back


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
        if self.latency + self.jitter > 3600 or 0 < self.rate < 8:
            raise UsageError("delays can be an hour at most, and a rate must be 8 bit/s at least")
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


class Damage:
    """The faults of one direction of one connection. A change restarts only those it touches."""

    def __init__(self, seed: str, counters: dict[str, int], only: str = "") -> None:
        self._seed, self._counters, self._only = seed, counters, only
        self._conditions: Conditions | None = None
        self._faults: dict[tuple[str, Callable[..., Fault], tuple[Any, ...]], Fault] = {}

    def __call__(self, data: bytes, conditions: Conditions) -> bytes:
        if conditions is not self._conditions:
            self._conditions = conditions
            self._faults = {
                recipe: self._faults.get(recipe) or recipe[1](*recipe[2], seed=self._seed)
                for recipe in conditions.recipes()
                if self._only in recipe[0]
            }
        for (counter, _, _), fault in self._faults.items():
            before = fault.count
            data = fault(data)
            self._counters[counter] += fault.count - before
        return data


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
    **dict.fromkeys(("latency", "jitter"), _or_zero(units.parse_time)),
    **dict.fromkeys(("reset_after", "cut_after"), _size_or_off),
    "rate": _or_zero(units.parse_speed),
    "stall": _or_zero(units.parse_switch),
}
_DATAGRAMS_ONLY = {"drop", "reorder"}
_STREAMS_ONLY = {"lose", "insert", "slice", "reset_after", "cut_after"}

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
