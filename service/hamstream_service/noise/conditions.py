"""The faults of a noisy link, as flags, profiles, `admin set` and the fixtures give them.

All of those give *settings*: keys such as "ber", with values as a person writes them, such as
"up:1e-4". `apply_settings` turns them into the `Conditions` of each direction, and those give the
rules for a pipeline. docs/fault-injection.md describes every key.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, TypeAlias

from hamstream.errors import UsageError
from hamstream.faults import Bursts, Flips, Slips, WindowFlips
from hamstream_service import units
from hamstream_service.daemon.settings import parse_all
from hamstream_service.noise import stages
from hamstream_service.noise.pipeline import DIRECTIONS, Rule
from hamstream_service.noise.stages import DamageRecipe, End
from hamstream_service.text import unknown

BITS_PER_BYTE = 8

# The slices of `slice` are one timer tick apart: the shortest pause that a timer can make.
_SLICE_PAUSE_SECONDS = 0.001

# A run, or the flips of a window, is made in one step, during which the relay does nothing else.
# These are far beyond any real line, and keep that step short and small.
_MAX_RUN = 65536
_MAX_FLIPS = 4096
# A stage may multiply its data by about this much, which bounds what it makes of one piece.
_MAX_ADDED_PER_BYTE = 16
# No test waits longer, or for less than a byte a second. To pass nothing there is `stall`.
_MAX_DELAY_SECONDS = 3600
_MIN_BITS_PER_SECOND = 8


@dataclass(frozen=True)
class Conditions:
    """The faults of one direction. Times are in seconds, and `rate`s in bits a second."""

    ber: float = 0
    burst_rate: float = 0  # A chance, unlike the other two rates.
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
        if not 1 <= self.run <= _MAX_RUN or not 0 <= self.flips <= _MAX_FLIPS:
            raise UsageError(
                f"run must be between 1 and {_MAX_RUN}, and flips between 0 and {_MAX_FLIPS}"
            )
        if (self.insert + self.repeat) * self.run > _MAX_ADDED_PER_BYTE:
            raise UsageError(
                f"that would add more than {_MAX_ADDED_PER_BYTE} bytes for each one: "
                "lower the rate or the run"
            )
        too_long = max(self.latency + self.jitter, self.connect_delay) > _MAX_DELAY_SECONDS
        too_slow = any(0 < rate < _MIN_BITS_PER_SECOND for rate in (self.rate, self.shared_rate))
        if too_long or too_slow:
            raise UsageError("delays can be an hour at most, and a rate must be 8 bit/s at least")
        if self.burst_rate and self.burst_bits < 1:
            raise UsageError(f"burst_bits must be at least 1, not {self.burst_bits}")
        # Each fault checks its own arguments as it is made.
        for recipe in self.flip_recipes() + self._slip_recipes():
            recipe.build(seed=0)

    def flip_recipes(self) -> list[DamageRecipe]:
        """Return a recipe for each fault that is set to flip bits."""
        recipes = []
        if self.ber:
            recipes.append(DamageRecipe("flipped_bits", Flips, (self.ber,)))
        if self.burst_rate:
            bursts = (self.burst_rate, self.burst_bits, self.burst_ber)
            recipes.append(DamageRecipe("flipped_bits", Bursts, bursts))
        if self.flips:
            windows = (self.flips, self.window, self.stride)
            recipes.append(DamageRecipe("flipped_bits", WindowFlips, windows))
        return recipes

    def _slip_recipes(self) -> list[DamageRecipe]:
        """Return a recipe for each fault that is set to lose or add bytes."""
        recipes = []
        if self.lose:
            recipes.append(DamageRecipe("lost_bytes", Slips, ("lose", self.lose, self.run)))
        if self.insert:
            recipes.append(DamageRecipe("inserted_bytes", Slips, ("insert", self.insert, self.run)))
        if self.repeat:
            recipes.append(DamageRecipe("repeated_bytes", Slips, ("repeat", self.repeat, self.run)))
        return recipes

    def rules(self) -> list[Rule]:
        """Return the rules for a stream, in the order in which its data meets them.

        Damage and byte limits have their settings as their key. A change to one therefore makes a
        new stage, which counts its offsets from 0.
        """
        rules = []
        if self.connect_delay:
            rules.append(Rule("dial", stages.DialDelay, stages.WaitSettings(self.connect_delay)))
        for recipe in self.flip_recipes() + self._slip_recipes():
            rules.append(Rule(key=recipe, stage_class=stages.StreamDamage, settings=recipe))
        rules += self._timing_rules()
        for size, end in [(self.reset_after, End.ABORT), (self.cut_after, End.CUT)]:
            if size is not None:
                limit = stages.ByteLimitSettings(size, end)
                rules.append(Rule(key=limit, stage_class=stages.ByteLimit, settings=limit))
        return rules

    def _timing_rules(self) -> list[Rule]:
        rules = []
        if self.rate:
            own_rate = stages.RateSettings(self.rate / BITS_PER_BYTE)
            rules.append(Rule("rate", stages.RateLimit, own_rate))
        if self.shared_rate:
            line = stages.LineSchedule()
            shared_rate = stages.RateSettings(self.shared_rate / BITS_PER_BYTE, shared_line=line)
            rules.append(Rule("shared", stages.RateLimit, shared_rate))
        if self.latency or self.jitter:
            delay = stages.DelaySettings(self.latency, self.jitter)
            rules.append(Rule("delay", stages.Delay, delay))
        if self.stall:
            rules.append(Rule("stall", stages.Stall))
        if self.slice:
            slices = stages.SlicerSettings(size=self.slice, variation=0, pause=_SLICE_PAUSE_SECONDS)
            rules.append(Rule("slice", stages.Slicer, slices))
        return rules


LinkConditions: TypeAlias = dict[str, Conditions]
"""The conditions of each of the two `DIRECTIONS`."""

CLEAN: LinkConditions = dict.fromkeys(DIRECTIONS, Conditions())

# Each is a starting point for one kind of line, which other keys can adjust.
PROFILES: dict[str, dict[str, object]] = {
    "clean": {},
    "noisy-uart": {"rate": 115200, "ber": 1e-5, "lose": 5e-5, "insert": 1e-5, "run": 8},
    "fading-radio": {
        "rate": 57600,
        "latency": "40ms",
        "jitter": "15ms",
        "ber": 1e-4,
        "burst_rate": 2e-5,
        "burst_bits": 400,
        "burst_ber": 0.1,
        "lose": 2e-5,
        "run": 252,
    },
    "satellite": {"rate": "2Mbit", "latency": "300ms", "jitter": "5ms", "ber": 1e-6},
    "lossy-wifi": {"latency": "5ms", "jitter": "3ms", "drop": 0.03, "run": 2, "repeat": 0.001},
}

_Parser: TypeAlias = Callable[[object], Any]


def _is_off(value: object) -> bool:
    return str(value).lower() in ("off", "none")


def _off_as_zero(parse: _Parser) -> _Parser:
    """Return a parser that also takes "off", and reads it as 0."""
    return lambda value: parse(0 if _is_off(value) else value)


def _parse_byte_limit(value: object) -> int | None:
    """Read "off" as None, since a limit of 0 is a fault: it ends every connection at once."""
    return None if _is_off(value) else units.parse_size(value)


_PARSERS: dict[str, _Parser] = {
    "ber": _off_as_zero(units.parse_rate),
    "burst_rate": _off_as_zero(units.parse_rate),
    "burst_bits": _off_as_zero(units.parse_whole),
    "burst_ber": _off_as_zero(units.parse_rate),
    "flips": _off_as_zero(units.parse_whole),
    "window": _off_as_zero(units.parse_size),
    "stride": _off_as_zero(units.parse_size),
    "lose": _off_as_zero(units.parse_rate),
    "insert": _off_as_zero(units.parse_rate),
    "repeat": _off_as_zero(units.parse_rate),
    "run": _off_as_zero(units.parse_whole),
    "drop": _off_as_zero(units.parse_rate),
    "reorder": _off_as_zero(units.parse_rate),
    "latency": _off_as_zero(units.parse_time),
    "jitter": _off_as_zero(units.parse_time),
    "rate": _off_as_zero(units.parse_speed),
    "shared_rate": _off_as_zero(units.parse_speed),
    "connect_delay": _off_as_zero(units.parse_time),
    "slice": _off_as_zero(units.parse_size),
    "stall": _off_as_zero(units.parse_switch),
    "reset_after": _parse_byte_limit,
    "cut_after": _parse_byte_limit,
}
_DATAGRAM_ONLY_KEYS = {"drop", "reorder"}
_STREAM_ONLY_KEYS = {
    "lose",
    "insert",
    "slice",
    "reset_after",
    "cut_after",
    "shared_rate",
    "connect_delay",
}


def settable_keys(*, udp: bool) -> tuple[str, ...]:
    """Return the keys that a relay for datagrams, or one for streams, accepts."""
    barred = _barred_keys(udp=udp)
    fault_keys = [field.name for field in fields(Conditions) if field.name not in barred]
    return ("profile", "direction", *fault_keys)


def _barred_keys(*, udp: bool) -> set[str]:
    return _STREAM_ONLY_KEYS if udp else _DATAGRAM_ONLY_KEYS


def _wrong_protocol(subject: str, *, udp: bool) -> UsageError:
    if udp:
        return UsageError(f"{subject} is for streams, not datagrams")
    return UsageError(f"{subject} is for datagrams: it needs --udp")


def apply_settings(
    current: LinkConditions,
    settings: Mapping[str, object],
    *,
    udp: bool,
    spell_key: Callable[[str], str] = str,
) -> LinkConditions:
    """Return the conditions that result from these settings, or raise UsageError.

    A profile replaces all the faults of a direction, and any other key replaces one thing.
    `spell_key` gives a key as the user wrote it, such as a flag, for use in errors.
    """
    given = {key.replace("-", "_"): value for key, value in settings.items()}
    direction = str(given.pop("direction", "both"))
    if direction not in (*DIRECTIONS, "both"):
        raise unknown("direction", direction, (*DIRECTIONS, "both"))
    for key in given:
        if key in _barred_keys(udp=udp):
            raise _wrong_protocol(spell_key(key), udp=udp)

    default_directions = DIRECTIONS if direction == "both" else (direction,)
    return {
        each: _apply_to_direction(current[each], own_settings, udp=udp, spell_key=spell_key)
        for each, own_settings in _split_by_direction(given, default_directions).items()
    }


def _split_by_direction(
    settings: Mapping[str, object], default_directions: tuple[str, ...]
) -> dict[str, dict[str, object]]:
    """Return the settings of each direction. A value may name its own, as in "up:X,down:Y"."""
    by_direction: dict[str, dict[str, object]] = {direction: {} for direction in DIRECTIONS}
    for key, value in settings.items():
        for part in str(value).split(","):
            prefix, _, text = part.strip().rpartition(":")
            if prefix and prefix not in DIRECTIONS:
                raise unknown("direction", prefix, DIRECTIONS)
            directions = (prefix,) if prefix else default_directions
            for direction in directions:
                by_direction[direction][key] = text
    return by_direction


def _apply_to_direction(
    conditions: Conditions,
    settings: dict[str, object],
    *,
    udp: bool,
    spell_key: Callable[[str], str],
) -> Conditions:
    profile = settings.pop("profile", None)
    if profile is not None:
        settings = _profile_settings(str(profile), udp=udp) | settings
        conditions = Conditions()
    return replace(conditions, **parse_all(settings, _PARSERS, spell_key))


def _profile_settings(name: str, *, udp: bool) -> dict[str, object]:
    if name not in PROFILES:
        raise unknown("profile", name, PROFILES)
    if PROFILES[name].keys() & _barred_keys(udp=udp):
        raise _wrong_protocol(f"the profile {name}", udp=udp)
    return PROFILES[name]
