"""Quantities as people type them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

from hamstream.errors import UsageError

_QUANTITY = r"\s*((?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*([^\d\s]*)\s*"
_SIZES = {"": 1, "b": 1, "bytes": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgtp", 1)
    for suffix, base in (("", 1024), ("i", 1024), ("ib", 1024), ("b", 1000))
}
_TIMES = {"": 1, "s": 1, "ms": 1e-3, "us": 1e-6, "m": 60, "min": 60, "h": 3600}
_SPEEDS = {
    prefix + binary + suffix: (1024 if binary else 1000) ** power
    for power, prefix in enumerate(("", "k", "m", "g"))
    for binary in ("", "i")[: 1 + bool(prefix)]
    for suffix in ("", "b", "b/s", "bit", "bit/s", "bits/s", "bps", "baud")
}
_SWITCHES = dict.fromkeys(("true", "on", "yes", "1"), True) | dict.fromkeys(
    ("false", "off", "no", "0"), False
)


def _quantity(value: object, units: dict[str, int] | dict[str, float], what: str) -> float:
    match = re.fullmatch(_QUANTITY, text) if len(text := str(value)) <= 100 else None
    if match and match[2].lower() in units:
        number = float(match[1].replace("_", "")) * units[match[2].lower()]
        if number < 2**62:
            return number
    raise UsageError(f"{str(value)[:40]!r} is not {what}")


def parse_size(value: object) -> int:
    """K, M and G, like KiB, count in 1,024s; kB, MB and GB in 1,000s."""
    return round(_quantity(value, _SIZES, "a size: write it like 4096, 64K, 1MiB or 1.5GB"))


def parse_share(value: object) -> float:
    return _quantity(value, {"": 1, "%": 0.01}, "a rate: write it like 1e-4, 0.0001 or 0.01%")


def parse_rate(value: object) -> float:
    if (rate := parse_share(value)) > 1:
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
    share = _quantity(value, {"": 1, "%": 0.01}, what)
    if share > 1:
        raise UsageError(f"a share is at most 100%, not {text}")
    return share


def parse_time(value: object) -> float:
    return _quantity(value, _TIMES, "a time: write it like 50ms, 2s or 5min")


def parse_speed(value: object) -> float:
    """Bits a second. Only a capital B, as in 125kB/s, means bytes."""
    text = re.sub(r"B(/s|ps)?\s*$", "", str(value))
    what = "a line rate: write it in bits a second, like 9600 or 1Mbit, or like 125kB/s"
    try:
        return _quantity(text, _SPEEDS, what) * (1 if text == str(value) else 8)
    except UsageError:
        raise UsageError(f"{str(value)[:40]!r} is not {what}") from None


def doubts(settings: Mapping[str, object]) -> Iterator[str]:
    """Warnings about values that are valid, and may well have been meant otherwise."""
    for key, value in settings.items():
        name = key.replace("_", "-")
        for text in (part.rpartition(":")[2].strip() for part in str(value).split(",")):
            if name in ("latency", "jitter", "connect-delay") and re.fullmatch(
                r"([5-9]|[1-9]\d+)(\.\d*)?", text
            ):
                yield f"{name} {text} means {text} seconds: for milliseconds, write {text}ms"
            elif name in ("rate", "shared-rate", "line-rate") and re.fullmatch(
                r"[1-9]\d{0,2}\.\d{3}", text
            ):
                other = int(text.replace(".", ""))
                yield f"{name} {text} means {float(text):g} bit/s: for {other:,} write {other}"


def parse_whole(value: object) -> int:
    if not re.fullmatch(r"-?\d{1,19}", text := str(value).strip()):
        raise UsageError(f"{str(value)[:40]!r} is not a whole number")
    return int(text)


def parse_switch(value: object) -> bool:
    if (text := str(value).strip().lower()) not in _SWITCHES:
        raise UsageError(f"{str(value)[:40]!r} is neither true nor false")
    return _SWITCHES[text]


def parse_code(value: object) -> bool:
    """Whether the code named is the extended one."""
    if (text := str(value).strip().lower()) not in ("extended", "hamming"):
        raise UsageError(f"the code must be extended or hamming, not {str(value)[:40]!r}")
    return text == "extended"


def format_size(size: float, *, at_most: bool = False) -> str:
    """`at_most` rounds down, for a size that is promised."""
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB"):
        if size < 1024 or unit == "TiB":
            break
        size /= 1024
    if at_most:
        size = int(10 * size) / 10
    return count_of(round(size), "byte") if unit == "bytes" else f"{size:,.1f} {unit}"


def count_of(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
