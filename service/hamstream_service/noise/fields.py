"""Reads the JSON of toxiproxy's API as its own server does, and names the field that is wrong."""

from __future__ import annotations

import json
from typing import Any

from hamstream.buffers import MIB
from hamstream.errors import UsageError

# The largest body that is of any use lists the most proxies allowed. This leaves 1 KiB for each.
MAX_BODY = MIB
# Text is a name or an address. A host's name has 253 characters at most, and usually far fewer.
_MAX_TEXT = 256
# toxiproxy's attributes are signed integers of 64 bits.
_WHOLE_NUMBER_LIMIT = 2**63
# An error quotes just enough to be recognised, since what it quotes may be as long as the body.
_MAX_QUOTED_ERROR = 200
_MAX_QUOTED_VALUE = 40


class ApiError(Exception):
    """A request that is well formed but cannot be met. A malformed one raises UsageError."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


def parse_json(text: bytes | str) -> object:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise UsageError(f"it is not JSON: {str(error)[:_MAX_QUOTED_ERROR]}") from None


class JsonFields:
    """The fields of a JSON object, read by type.

    The case of a key does not matter, and a field that is null or "" counts as absent. `subject`
    says what the object is meant to be, for the error if it is no object.
    """

    def __init__(self, body: object, subject: str) -> None:
        if not isinstance(body, dict):
            raise UsageError(f"{subject} must be a JSON object, not {quote(body)}")
        self._values: dict[str, Any] = {
            key.lower(): value for key, value in body.items() if value not in (None, "")
        }

    def get(self, key: str, default: object = None) -> Any:
        return self._values.get(key, default)

    def text(self, key: str, default: str | None = None) -> str:
        """Return a field of text. Without a default, the field is required."""
        value = self.get(key, default)
        if value is None:
            raise UsageError(f"missing required field: {key}")
        if not (isinstance(value, str) and len(value) <= _MAX_TEXT and value.isprintable()):
            raise UsageError(
                f"{key} must be printable text of up to {_MAX_TEXT} characters, not {quote(value)}"
            )
        return value

    def boolean(self, key: str, *, default: bool) -> bool:
        value = self.get(key, default)
        if not isinstance(value, bool):
            raise UsageError(f"{key} must be true or false, not {quote(value)}")
        return value

    def chance(self, key: str, default: float) -> float:
        """Return a number from 0 to 1. Those two are ints, for clients that take no fractions."""
        value = self.get(key, default)
        if not (_is_number(value) and 0 <= value <= 1):
            raise UsageError(f"{key} must be a number from 0 to 1, not {quote(value)}")
        return int(value) if value in (0, 1) else float(value)

    def whole_number(self, key: str, default: int) -> int:
        value = self.get(key, default)
        if not (_is_number(value) and 0 <= value < _WHOLE_NUMBER_LIMIT and value == int(value)):
            raise UsageError(f"{key} must be a whole number, 0 or more, not {quote(value)}")
        return int(value)


def _is_number(value: object) -> bool:
    # `isinstance` would take true and false for ints.
    return type(value) in (int, float)


def quote(value: object) -> str:
    """Return a JSON value in short, for an error message."""
    if isinstance(value, dict):
        return "an object"
    if isinstance(value, list):
        return "an array"
    return json.dumps(value)[:_MAX_QUOTED_VALUE]
