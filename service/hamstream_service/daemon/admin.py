"""The admin socket's server. A connection brings one line of JSON, gets one back, and is closed."""

from __future__ import annotations

import asyncio
import json
import os
from typing import cast

from hamstream.errors import UsageError
from hamstream_service.daemon.instance import Facts, Instance
from hamstream_service.units import doubts

# A real request is one short line, sent at once by one of a few commands. These bounds are far
# above that, and keep a stuck script from using up the instance's memory or descriptors.
_MAX_REQUEST_BYTES = 16384
_MAX_CLIENTS = 64
_TIMEOUT_SECONDS = 5.0


def answer(instance: Instance, line: bytes) -> Facts:
    """Carry out one request. The reply has either "error", or the instance's identity and more."""
    try:
        request = json.loads(line)
    except (ValueError, RecursionError):
        request = None
    if not isinstance(request, dict):
        return {"error": "a request is one line holding a JSON object"}
    command = request.get("command")
    settings = request.get("settings")
    if command == "stats":
        return _stats(instance)
    if command == "reset":
        instance.reset()
        return _stats(instance)
    if command == "links":
        return _identity(instance) | {"links": instance.links()}
    if command == "keys":
        return _identity(instance) | {"keys": list(instance.settable)}
    if command == "set" and isinstance(settings, dict):
        return _set(instance, settings)
    return {"error": "the command must be stats, reset, links, keys, or set with settings"}


def _identity(instance: Instance) -> Facts:
    return {"role": instance.role, "address": str(instance.address), "pid": os.getpid()}


def _stats(instance: Instance) -> Facts:
    services = instance.service_stats()
    reply = _identity(instance)
    reply.update(instance.stats())
    if services:
        reply["services"] = services
    return reply


def _set(instance: Instance, settings: dict[str, object]) -> Facts:
    try:
        instance.change(settings)
    except UsageError as error:
        return {"error": str(error)}
    pairs = " ".join(f"{key}={value}" for key, value in settings.items())
    instance.log.info(f"set {pairs}")
    reply = _identity(instance)
    if warnings := list(doubts(settings)):
        reply["warnings"] = warnings
    reply["settings"] = {key: str(value) for key, value in settings.items()}
    return reply


class AdminProtocol(asyncio.Protocol):
    """One connection to the admin socket. It is in the set `clients` while it is open."""

    def __init__(self, instance: Instance, clients: set[AdminProtocol]) -> None:
        self._instance = instance
        self._clients = clients
        self._received = b""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._clients.add(self)
        timeout = _TIMEOUT_SECONDS if len(self._clients) <= _MAX_CLIENTS else 0
        self._timer = asyncio.get_running_loop().call_later(timeout, self._transport.abort)

    def data_received(self, data: bytes) -> None:
        self._received += data
        if len(self._received) > _MAX_REQUEST_BYTES:
            self._reply({"error": f"a request may have {_MAX_REQUEST_BYTES} bytes at most"})
        elif b"\n" in data:
            line, _, _ = self._received.partition(b"\n")
            self._reply(answer(self._instance, line))

    def _reply(self, reply: Facts) -> None:
        self._transport.write(json.dumps(reply).encode() + b"\n")
        self._transport.close()

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        self._clients.discard(self)
