"""The named proxies of `noise serve`, and what toxiproxy's API can do to them.

A proxy, in toxiproxy's sense, is a relay with a name and a list of toxics. The methods here take
the parsed JSON of a request. They raise UsageError if it is malformed, and ApiError if it cannot be
met.
"""

from __future__ import annotations

import asyncio
from collections import Counter
from contextlib import suppress
from http import HTTPStatus
from typing import NamedTuple

from hamstream.aio import Address, Destination, parse_address
from hamstream.errors import UsageError, explain
from hamstream_service.noise.fields import ApiError, JsonFields, quote
from hamstream_service.noise.pipeline import DIRECTIONS, Rule
from hamstream_service.noise.relay import COUNTERS, Relay
from hamstream_service.noise.shared import Shared
from hamstream_service.noise.toxics import DIRECTION_OF_STREAM, Toxic
from hamstream_service.text import concerning

# The API has no password, so what it can be made to hold is bounded. A test needs few of either.
MAX_PROXIES = 1024  # In a process. Each takes a socket.
MAX_TOXICS = 32  # On a proxy. Each adds stages to every connection.


class Wiring(NamedTuple):
    """Where a proxy listens, what it dials, and whether it does."""

    listen: Address  # With its host resolved. Its port may be 0.
    upstream: Address
    upstream_text: str  # As it was written, since clients compare it with what they sent.
    enabled: bool


class Proxy:
    """A relay, with the name, wiring and toxics that the API knows it by."""

    def __init__(self, name: str, relay: Relay, wiring: Wiring) -> None:
        self.name = name
        self.relay = relay
        self.wiring = wiring
        self.address = wiring.listen  # With the real port, once it has had one.
        self.toxics: dict[str, Toxic] = {}

    def describe(self) -> dict[str, object]:
        """Return it as the API shows it."""
        return {
            "name": self.name,
            "listen": str(self.address),
            "upstream": self.wiring.upstream_text,
            "enabled": self.wiring.enabled,
            "toxics": [toxic.describe() for toxic in self.toxics.values()],
        }

    def stats(self) -> dict[str, int]:
        return self.relay.counters | {"streams_open": len(self.relay.connections)}

    def has_addresses_of(self, wiring: Wiring) -> bool:
        return self._listens_at(wiring.listen) and wiring.upstream == self.wiring.upstream

    def _listens_at(self, address: Address) -> bool:
        """Return whether this is the address that it asked for, or the one that it was given."""
        return address in (self.wiring.listen, self.address)

    async def rewire(self, wiring: Wiring) -> None:
        """Take on new wiring, and drop the open connections if it differs.

        If the new port cannot be had, the proxy stays as it was.
        """
        if self.has_addresses_of(wiring) and wiring.enabled == self.wiring.enabled:
            return
        address = wiring.listen
        if self._listens_at(address):
            # A proxy that asked for port 0 keeps the port that it was given.
            address = self.address
            wiring = wiring._replace(listen=self.wiring.listen)

        self.relay.stop_listening()
        if wiring.enabled:
            try:
                address = await self.relay.listen(address)
            except OSError as error:
                await self._listen_as_before()
                raise ApiError(HTTPStatus.INTERNAL_SERVER_ERROR, explain(error)) from None
        self.address = address
        self.wiring = wiring
        self.relay.target = wiring.upstream
        self.relay.drop_connections()

    async def _listen_as_before(self) -> None:
        """Go back to the old port. If that has been taken meanwhile, the proxy is disabled."""
        if self.wiring.enabled:
            with suppress(OSError):
                await self.relay.listen(self.address)
        self.wiring = self.wiring._replace(enabled=self.relay.is_listening)

    def find_toxic(self, name: str) -> Toxic:
        if name not in self.toxics:
            raise ApiError(HTTPStatus.NOT_FOUND, "toxic not found")
        return self.toxics[name]

    def add_toxic(self, body: object) -> Toxic:
        toxic = Toxic.parse(body)
        if toxic.name in self.toxics:
            raise ApiError(HTTPStatus.CONFLICT, "toxic already exists")
        if len(self.toxics) >= MAX_TOXICS:
            raise UsageError(f"toxics: a proxy may have {MAX_TOXICS} at most")
        self._set_toxics(self.toxics | {toxic.name: toxic})
        return toxic

    def change_toxic(self, name: str, body: object) -> Toxic:
        toxic = self.find_toxic(name).updated(body)
        self._set_toxics(self.toxics | {name: toxic})
        return toxic

    def remove_toxic(self, name: str) -> None:
        removed = self.find_toxic(name)
        self._set_toxics({key: toxic for key, toxic in self.toxics.items() if toxic is not removed})

    def clear_toxics(self) -> None:
        self._set_toxics({})

    def _set_toxics(self, toxics: dict[str, Toxic]) -> None:
        self.toxics = toxics
        rules: dict[str, list[Rule]] = {direction: [] for direction in DIRECTIONS}
        for toxic in toxics.values():
            direction = DIRECTION_OF_STREAM[toxic.stream]
            rules[direction] += toxic.rules
        self.relay.set_rules(rules)


class Proxies:
    """All the proxies of a server. One whose `listen` names no host gets `default_host`."""

    def __init__(self, default_host: str, seed: int, shared: Shared) -> None:
        self._default_host = default_host
        self._seed = seed
        self._shared = shared
        self.by_name: dict[str, Proxy] = {}
        # What removed proxies had counted, so that the totals never fall.
        self._removed_counters = Counter(dict.fromkeys(COUNTERS, 0))
        # Opening a port takes several turns of the event loop, in which another request may come.
        self._lock = asyncio.Lock()

    def find(self, name: str) -> Proxy:
        if name not in self.by_name:
            raise ApiError(HTTPStatus.NOT_FOUND, "proxy not found")
        return self.by_name[name]

    def totals(self) -> dict[str, int]:
        """Return each counter, summed over all the proxies that there have been."""
        totals = self._removed_counters.copy()
        for proxy in list(self.by_name.values()):
            totals.update(proxy.relay.counters)
        return dict(totals)

    async def create(self, body: object) -> Proxy:
        name, wiring = await self._parse_new_proxy(body)
        async with self._lock:
            if name in self.by_name:
                raise ApiError(HTTPStatus.CONFLICT, "proxy already exists")
            _check_proxy_count(len(self.by_name) + 1)
            return await self._add(name, wiring)

    async def populate(self, body: object) -> list[Proxy]:
        """Make or rewire each proxy of an array. One that has its addresses is left alone."""
        wanted = await self._parse_proxy_array(body)
        async with self._lock:
            _check_proxy_count(len(self.by_name.keys() | wanted.keys()))
            for name, wiring in wanted.items():
                proxy = self.by_name.get(name)
                if proxy is None:
                    await self._add(name, wiring)
                elif not proxy.has_addresses_of(wiring):
                    await proxy.rewire(wiring)
                    proxy.clear_toxics()
            return [self.by_name[name] for name in wanted]

    async def update(self, name: str, body: object) -> Proxy:
        """Change the wiring of a proxy. What `body` leaves out stays as it is."""
        proxy = self.find(name)
        wiring = await self._parse_wiring(
            JsonFields(body, subject="a proxy"),
            default_listen=str(proxy.address),
            default_upstream=proxy.wiring.upstream_text,
            default_enabled=proxy.wiring.enabled,
        )
        async with self._lock:
            proxy = self.find(name)  # It may have been removed meanwhile.
            await proxy.rewire(wiring)
            return proxy

    async def remove(self, name: str) -> None:
        async with self._lock:
            proxy = self.find(name)
            proxy.relay.close()
            del self.by_name[name]
            self._removed_counters.update(proxy.relay.counters)

    async def reset(self) -> None:
        """Remove every toxic, and enable every proxy."""
        async with self._lock:
            # Enabling may fail, so all the toxics go first.
            for proxy in self.by_name.values():
                proxy.clear_toxics()
            for proxy in self.by_name.values():
                await proxy.rewire(proxy.wiring._replace(enabled=True))

    async def _add(self, name: str, wiring: Wiring) -> Proxy:
        relay = Relay(wiring.upstream, f"{self._seed} {name}", self._shared, drops_cleanly=True)
        # It begins disabled, as it has no port until `rewire` opens one.
        proxy = Proxy(name, relay, wiring._replace(enabled=False))
        await proxy.rewire(wiring)
        self.by_name[name] = proxy
        return proxy

    async def _parse_proxy_array(self, body: object) -> dict[str, Wiring]:
        if not isinstance(body, list):
            raise UsageError(f"the proxies must be a JSON array, not {quote(body)}")
        _check_proxy_count(len(body))
        wirings: dict[str, Wiring] = {}
        for number, entry in enumerate(body, start=1):
            with concerning(f"proxy {number}"):
                name, wiring = await self._parse_new_proxy(entry)
                if name in wirings:
                    raise UsageError(f"the name {name!r} is given twice")
            wirings[name] = wiring
        return wirings

    async def _parse_new_proxy(self, body: object) -> tuple[str, Wiring]:
        """Return its name and its wiring."""
        fields = JsonFields(body, subject="a proxy")
        name = fields.text("name")
        wiring = await self._parse_wiring(
            fields, default_listen=":0", default_upstream=None, default_enabled=True
        )
        return name, wiring

    async def _parse_wiring(
        self,
        fields: JsonFields,
        *,
        default_listen: str,
        default_upstream: str | None,
        default_enabled: bool,
    ) -> Wiring:
        listen_text = fields.text("listen", default=default_listen)
        upstream_text = fields.text("upstream", default=default_upstream)
        enabled = fields.boolean("enabled", default=default_enabled)
        listen_host, _, _ = listen_text.rpartition(":")
        with concerning("upstream"):
            upstream = parse_address(upstream_text, kinds=("tcp",))
        with concerning("listen"):
            listen = parse_address(listen_text, kinds=("tcp",))
            if not listen_host:
                listen = listen._replace(place=self._default_host)
            listen = await _resolve(listen)

        has_fixed_port = listen.number != 0
        listen_as_written = listen._replace(place=listen_host)
        if has_fixed_port and upstream in (listen, listen_as_written):
            raise UsageError("listen and upstream are the same address, which would be a loop")
        return Wiring(listen, upstream, upstream_text, enabled=enabled)


def _check_proxy_count(count: int) -> None:
    if count > MAX_PROXIES:
        raise UsageError(f"there may be {MAX_PROXIES} proxies at most")


async def _resolve(address: Address) -> Address:
    """Replace a host's name by one of its addresses, so that a proxy has one socket and port."""
    destination = Destination(address)
    try:
        await destination.resolve()
    except OSError as error:
        raise UsageError(str(error)) from None
    host, *_ = destination.sockaddr
    return address._replace(place=host)
