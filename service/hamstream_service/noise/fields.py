"""Reads the JSON of toxiproxy's API as its own server does, and names the field that is wrong."""

from __future__ import annotations

import json
from typing import Any

from hamstream.errors import UsageError

MAX_BODY = 1 << 20
_MAX_TEXT = 256


class Refusal(Exception):
    """A request that is well formed, and cannot be met. A UsageError is a 400."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


def parse_json(text: bytes | str) -> object:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise UsageError(f"it is not JSON: {str(error)[:200]}") from None


class Fields:
    """An object's fields. Their case does not matter, and null or "" is the same as none."""

    def __init__(self, value: object, what: str) -> None:
        if not isinstance(value, dict):
            raise UsageError(f"{what} must be a JSON object, not {shown(value)}")
        self._values: dict[str, Any] = {
            key.lower(): each for key, each in value.items() if each is not None and each != ""
        }

    def get(self, key: str, default: object = None) -> Any:
        return self._values.get(key, default)

    def text(self, key: str, default: str | None = None) -> str:
        value = self.get(key, default)
        if value is None:
            raise UsageError(f"missing required field: {key}")
        if not (isinstance(value, str) and len(value) <= _MAX_TEXT and value.isprintable()):
            raise UsageError(
                f"{key} must be printable text of up to {_MAX_TEXT} characters, not {shown(value)}"
            )
        return value

    def switch(self, key: str, default: bool) -> bool:
        if not isinstance(value := self.get(key, default), bool):
            raise UsageError(f"{key} must be true or false, not {shown(value)}")
        return value

    def share(self, key: str, default: float) -> float:
        value = self.get(key, default)
        if type(value) not in (int, float) or not 0 <= value <= 1:
            raise UsageError(f"{key} must be a number from 0 to 1, not {shown(value)}")
        return int(value) if value in (0, 1) else float(value)

    def whole(self, key: str, default: int) -> int:
        value = self.get(key, default)
        if type(value) not in (int, float) or not 0 <= value < 2**63 or value != int(value):
            raise UsageError(f"{key} must be a whole number, 0 or more, not {shown(value)}")
        return int(value)


def shown(value: object) -> str:
    if isinstance(value, dict | list):
        return "an object" if isinstance(value, dict) else "an array"
    return json.dumps(value)[:40]
