"""The admin socket's server: one line of JSON in, one out."""

from __future__ import annotations

import asyncio
import json
import os
from typing import cast

from hamstream.errors import UsageError
from hamstream_service.daemon.instance import Facts, Instance
from hamstream_service.units import doubts

MAX_REQUEST = 16384
_MAX_CLIENTS = 64
_PATIENCE = 5.0


def answer(instance: Instance, line: bytes) -> Facts:
    try:
        request = json.loads(line)
    except (ValueError, RecursionError):
        request = None
    if not isinstance(request, dict):
        return {"error": "a request is one line holding a JSON object"}
    about: Facts = {"role": instance.role, "address": str(instance.address), "pid": os.getpid()}
    command, settings = request.get("command"), request.get("settings")
    if command == "reset":
        instance.reset()
    if command in ("stats", "reset"):
        services = instance.service_stats()
        return about | instance.stats() | ({"services": services} if services else {})
    if command == "links":
        return about | {"links": instance.links()}
    if command == "keys":
        return about | {"keys": list(instance.settable)}
    if command != "set" or not isinstance(settings, dict):
        return {"error": "the command must be stats, reset, links, keys, or set with settings"}
    try:
        instance.change(settings)
    except UsageError as error:
        return {"error": str(error)}
    instance.log(False, f"set {' '.join(f'{key}={value}' for key, value in settings.items())}")
    if warnings := list(doubts(settings)):
        about["warnings"] = warnings
    return about | {"settings": {key: str(value) for key, value in settings.items()}}


class AdminProtocol(asyncio.Protocol):
    def __init__(self, instance: Instance, clients: set[AdminProtocol]) -> None:
        self._instance, self._clients = instance, clients
        self._line = b""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._clients.add(self)
        patience = _PATIENCE if len(self._clients) <= _MAX_CLIENTS else 0
        self._timer = asyncio.get_running_loop().call_later(patience, self._transport.abort)

    def data_received(self, data: bytes) -> None:
        self._line += data
        if len(self._line) > MAX_REQUEST:
            self._reply({"error": f"a request may have {MAX_REQUEST} bytes at most"})
        elif b"\n" in data:
            self._reply(answer(self._instance, self._line.partition(b"\n")[0]))

    def _reply(self, reply: Facts) -> None:
        self._transport.write(json.dumps(reply).encode() + b"\n")
        self._transport.close()

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        self._clients.discard(self)
