"""The named proxies of `noise serve`, and what toxiproxy's API can do to them."""

from __future__ import annotations

import asyncio
from collections import Counter
from contextlib import suppress
from typing import NamedTuple

from hamstream.aio import Address, Destination, parse_address
from hamstream.errors import UsageError, explain
from hamstream_service.noise.fields import Fields, Refusal, shown
from hamstream_service.noise.relay import COUNTERS, Relay, Shared
from hamstream_service.noise.toxics import STREAMS, Toxic
from hamstream_service.text import concerning

MAX_PROXIES, MAX_TOXICS = 1024, 32  # in a process; on a proxy


class Wiring(NamedTuple):
    """Where a proxy listens, and what it dials."""

    listen: Address  # resolved
    upstream: Address
    upstream_text: str  # as it was written, which clients compare
    enabled: bool


class Proxy:
    def __init__(self, name: str, relay: Relay, wiring: Wiring) -> None:
        self.name, self.relay, self.wiring = name, relay, wiring
        self.address = wiring.listen  # with the real port, once it has had one
        self.toxics: dict[str, Toxic] = {}

    def describe(self) -> dict[str, object]:
        return {
            "name": self.name,
            "listen": str(self.address),
            "upstream": self.wiring.upstream_text,
            "enabled": self.wiring.enabled,
            "toxics": [toxic.describe() for toxic in self.toxics.values()],
        }

    def stats(self) -> dict[str, int]:
        return self.relay.counters | {"streams_open": len(self.relay.connections)}

    def has_addresses(self, wiring: Wiring) -> bool:
        return self._has_port(wiring) and wiring.upstream == self.wiring.upstream

    def _has_port(self, wiring: Wiring) -> bool:
        return wiring.listen in (self.wiring.listen, self.address)

    async def rewire(self, wiring: Wiring) -> None:
        """If the new port cannot be had, the proxy stays as it was."""
        if self.has_addresses(wiring) and wiring.enabled == self.wiring.enabled:
            return
        address = wiring.listen
        if self._has_port(wiring):
            address, wiring = self.address, wiring._replace(listen=self.wiring.listen)
        self.relay.stop_listening()
        try:
            self.address = await self.relay.listen(address) if wiring.enabled else address
        except OSError as error:
            with suppress(OSError):
                if self.wiring.enabled:
                    await self.relay.listen(self.address)
            self.wiring = self.wiring._replace(enabled=self.relay.listener is not None)
            raise Refusal(500, explain(error)) from None
        self.wiring, self.relay.target = wiring, wiring.upstream
        self.relay.drop_connections()

    def close(self) -> None:
        self.relay.stop_listening()
        self.relay.drop_connections()

    def toxic(self, name: str) -> Toxic:
        if name not in self.toxics:
            raise Refusal(404, "toxic not found")
        return self.toxics[name]

    def add_toxic(self, body: object) -> Toxic:
        toxic = Toxic.parse(body)
        if toxic.name in self.toxics:
            raise Refusal(409, "toxic already exists")
        if len(self.toxics) >= MAX_TOXICS:
            raise UsageError(f"toxics: a proxy may have {MAX_TOXICS} at most")
        self.set_toxics(self.toxics | {toxic.name: toxic})
        return toxic

    def change_toxic(self, name: str, body: object) -> Toxic:
        toxic = self.toxic(name).changed(body)
        self.set_toxics(self.toxics | {name: toxic})
        return toxic

    def remove_toxic(self, name: str) -> None:
        gone = self.toxic(name)
        self.set_toxics({key: toxic for key, toxic in self.toxics.items() if toxic is not gone})

    def set_toxics(self, toxics: dict[str, Toxic]) -> None:
        self.toxics = toxics
        self.relay.set_rules(
            {
                way: [
                    rule for each in toxics.values() if each.stream == stream for rule in each.rules
                ]
                for stream, way in STREAMS.items()
            }
        )


class Proxies:
    """A `listen` without a host gets `host`, which is the API's own."""

    def __init__(self, host: str, seed: int, shared: Shared) -> None:
        self._host, self._seed, self._shared = host, seed, shared
        self.by_name: dict[str, Proxy] = {}
        self._removed = Counter(dict.fromkeys(COUNTERS, 0))
        self._changing = asyncio.Lock()  # opening a port takes turns of the loop

    def __getitem__(self, name: str) -> Proxy:
        if name not in self.by_name:
            raise Refusal(404, "proxy not found")
        return self.by_name[name]

    def totals(self) -> dict[str, int]:
        totals = self._removed.copy()
        for proxy in list(self.by_name.values()):
            totals.update(proxy.relay.counters)
        return dict(totals)

    async def create(self, body: object) -> Proxy:
        name, wiring = await self._parse(body)
        async with self._changing:
            if name in self.by_name:
                raise Refusal(409, "proxy already exists")
            self._make_sure_of_room({name})
            return await self._add(name, wiring)

    async def populate(self, body: object) -> list[Proxy]:
        if not isinstance(body, list):
            raise UsageError(f"the proxies must be a JSON array, not {shown(body)}")
        if len(body) > MAX_PROXIES:
            raise UsageError(f"there may be {MAX_PROXIES} proxies at most")
        wanted: dict[str, Wiring] = {}
        for number, each in enumerate(body, 1):
            with concerning(f"proxy {number}"):
                name, wiring = await self._parse(each)
                if wanted.setdefault(name, wiring) is not wiring:
                    raise UsageError(f"the name {name!r} is given twice")
        async with self._changing:
            self._make_sure_of_room(set(wanted))
            for name, wiring in wanted.items():
                if (proxy := self.by_name.get(name)) is None:
                    await self._add(name, wiring)
                elif not proxy.has_addresses(wiring):
                    await proxy.rewire(wiring)
                    proxy.set_toxics({})
            return [self.by_name[name] for name in wanted]

    async def update(self, name: str, body: object) -> Proxy:
        proxy = self[name]
        wiring = await self._wiring(Fields(body, "a proxy"), proxy)
        async with self._changing:
            await self[name].rewire(wiring)
            return self[name]

    async def remove(self, name: str) -> None:
        async with self._changing:
            self[name].close()
            self._removed.update(self.by_name.pop(name).relay.counters)

    async def reset(self) -> None:
        async with self._changing:
            for proxy in self.by_name.values():
                proxy.set_toxics({})
            for proxy in self.by_name.values():
                await proxy.rewire(proxy.wiring._replace(enabled=True))

    def _make_sure_of_room(self, names: set[str]) -> None:
        if len(self.by_name.keys() | names) > MAX_PROXIES:
            raise UsageError(f"there may be {MAX_PROXIES} proxies at most")

    async def _add(self, name: str, wiring: Wiring) -> Proxy:
        relay = Relay(wiring.upstream, f"{self._seed} {name}", self._shared, gentle=True)
        proxy = Proxy(name, relay, wiring._replace(enabled=False))
        await proxy.rewire(wiring)
        self.by_name[name] = proxy
        return proxy

    async def _parse(self, body: object) -> tuple[str, Wiring]:
        fields = Fields(body, "a proxy")
        return fields.text("name"), await self._wiring(fields, None)

    async def _wiring(self, fields: Fields, old: Proxy | None) -> Wiring:
        """What is not given stays as in `old`."""
        listen = fields.text("listen", str(old.address) if old else ":0")
        upstream = fields.text("upstream", old.wiring.upstream_text if old else None)
        enabled = fields.switch("enabled", old.wiring.enabled if old else True)
        with concerning("upstream"):
            target = parse_address(upstream, ("tcp",))
        with concerning("listen"):
            here = parse_address(listen, ("tcp",))
            if not listen.rpartition(":")[0]:
                here = here._replace(place=self._host)
            here = await _resolved(here)
        if here.number and target in (here, here._replace(place=listen.rpartition(":")[0])):
            raise UsageError("listen and upstream are the same address, which would be a loop")
        return Wiring(here, target, upstream, enabled)


async def _resolved(address: Address) -> Address:
    """One address, so that a proxy has one socket and one port."""
    destination = Destination(address)
    try:
        await destination.resolve()
    except OSError as error:
        raise UsageError(str(error)) from None
    return address._replace(place=destination.sockaddr[0])
