"""Reads quantities as people type them, and writes them as people read them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

from hamstream.errors import UsageError

# A number, which may have underscores, a point and an exponent, and then its unit.
_QUANTITY = r"\s*((?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*([^\d\s]*)\s*"
# No real quantity is this long, and the pattern is slow on a long run of digits.
_MAX_LENGTH = 100
# Whatever is accepted can be rounded and added to, and still fit a signed 64-bit field.
_MAX_QUANTITY = 2**62
# Enough of a bad value to find it by.
_QUOTED_LENGTH = 40

_BINARY_STEP = 1024
_DECIMAL_STEP = 1000


def _size_units() -> dict[str, float]:
    units: dict[str, float] = {"": 1, "b": 1, "bytes": 1}
    for power, prefix in enumerate("kmgtp", start=1):
        for suffix in "", "i", "ib":
            units[prefix + suffix] = _BINARY_STEP**power
        units[prefix + "b"] = _DECIMAL_STEP**power
    return units


def _speed_units() -> dict[str, float]:
    units: dict[str, float] = {}
    for suffix in "", "b", "b/s", "bit", "bit/s", "bits/s", "bps", "baud":
        units[suffix] = 1
        for power, prefix in enumerate("kmg", start=1):
            units[prefix + suffix] = _DECIMAL_STEP**power
            units[prefix + "i" + suffix] = _BINARY_STEP**power
    return units


_SIZES = _size_units()
_SPEEDS = _speed_units()
_SHARES = {"": 1, "%": 0.01}
_TIMES = {"": 1, "s": 1, "ms": 1e-3, "us": 1e-6, "m": 60, "min": 60, "h": 3600}

_TIME_SETTINGS = ("latency", "jitter", "connect-delay")
_SPEED_SETTINGS = ("rate", "shared-rate", "line-rate")
# As a delay in seconds this is absurd, and in milliseconds it is ordinary.
_FIVE_OR_MORE = r"([5-9]|[1-9]\d+)(\.\d*)?"
# Such as 115.200, which in much of the world is 115,200.
_POINT_BEFORE_THOUSANDS = r"[1-9]\d{0,2}\.\d{3}"


def _quantity(value: object, units: Mapping[str, float], what: str) -> float:
    """`what` ends the message for a value that is not a number with one of these units."""
    text = str(value)
    match = re.fullmatch(_QUANTITY, text) if len(text) <= _MAX_LENGTH else None
    if match:
        digits, unit = match.groups()
        if unit.lower() in units:
            number = float(digits.replace("_", "")) * units[unit.lower()]
            if number < _MAX_QUANTITY:
                return number
    raise UsageError(f"{_quoted(value)} is not {what}")


def _quoted(value: object) -> str:
    return repr(str(value)[:_QUOTED_LENGTH])


def parse_size(value: object) -> int:
    """K, M and G, like KiB, count in 1,024s; kB, MB and GB in 1,000s."""
    return round(_quantity(value, _SIZES, "a size: write it like 4096, 64K, 1MiB or 1.5GB"))


def parse_share(value: object) -> float:
    return _quantity(value, _SHARES, "a rate: write it like 1e-4, 0.0001 or 0.01%")


def parse_rate(value: object) -> float:
    """A share that is at most the whole."""
    rate = parse_share(value)
    if rate > 1:
        raise UsageError(f"a rate must be between 0 and 1, or 0% and 100%, not {value}")
    return rate


def parse_limit(value: object) -> int | float:
    """A whole number is a count. With a point or a per cent sign it is a share."""
    text = str(value).strip()
    if re.fullmatch(r"[0-9]{1,18}", text):
        return int(text)
    what = "a count of files or a share of them: write it like 50 or 10%"
    # 1.000 may be a thousand files, and as a share would lift the limit altogether.
    if re.fullmatch(r"[1-9][0-9]*\.[0-9]{3}", text):
        raise UsageError(f"{text!r} is not {what}")
    share = _quantity(value, _SHARES, what)
    if share > 1:
        raise UsageError(f"a share is at most 100%, not {text}")
    return share


def parse_time(value: object) -> float:
    """In seconds."""
    return _quantity(value, _TIMES, "a time: write it like 50ms, 2s or 5min")


def parse_speed(value: object) -> float:
    """Bits a second. Only a capital B, as in 125kB/s, means bytes."""
    text, byte_marks = re.subn(r"B(/s|ps)?\s*$", "", str(value))
    what = "a line rate: write it in bits a second, like 9600 or 1Mbit, or like 125kB/s"
    try:
        speed = _quantity(text, _SPEEDS, what)
    except UsageError:
        raise UsageError(f"{_quoted(value)} is not {what}") from None
    return 8 * speed if byte_marks else speed


def doubts(settings: Mapping[str, object]) -> Iterator[str]:
    """Warnings about values that are valid, and may well have been meant otherwise."""
    for key, value in settings.items():
        name = key.replace("_", "-")
        # A setting may have a part for each direction, as in up:50ms,down:10ms.
        for part in str(value).split(","):
            _direction, _, text = part.rpartition(":")
            text = text.strip()
            if name in _TIME_SETTINGS and re.fullmatch(_FIVE_OR_MORE, text):
                yield f"{name} {text} means {text} seconds: for milliseconds, write {text}ms"
            elif name == "duty-cycle" and re.fullmatch(r"0?\.[1-9]\d*", text):
                yield f"{name} {text} means {float(text):.0%}: was {text}% meant?"
            elif name in _SPEED_SETTINGS and re.fullmatch(_POINT_BEFORE_THOUSANDS, text):
                meant = int(text.replace(".", ""))
                yield f"{name} {text} means {float(text):g} bit/s: for {meant:,} write {meant}"


def parse_whole(value: object) -> int:
    text = str(value).strip()
    if not re.fullmatch(r"-?\d{1,19}", text):
        raise UsageError(f"{_quoted(value)} is not a whole number")
    return int(text)


def parse_switch(value: object) -> bool:
    text = str(value).strip().lower()
    if text in ("true", "on", "yes", "1"):
        return True
    if text in ("false", "off", "no", "0"):
        return False
    raise UsageError(f"{_quoted(value)} is neither true nor false")


def parse_code(value: object) -> bool:
    """Whether the code named is the extended one."""
    text = str(value).strip().lower()
    if text not in ("extended", "hamming"):
        raise UsageError(f"the code must be extended or hamming, not {_quoted(value)}")
    return text == "extended"


def format_size(size: float, *, at_most: bool = False) -> str:
    """`at_most` rounds down, for a size that is promised."""
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB"):
        if size < _BINARY_STEP or unit == "TiB":
            break
        size /= _BINARY_STEP
    if at_most:
        size = int(10 * size) / 10
    return count_of(round(size), "byte") if unit == "bytes" else f"{size:,.1f} {unit}"


def count_of(count: int, noun: str) -> str:
    """Such as "1 file" or "1,200 files"."""
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"
