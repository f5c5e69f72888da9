"""The two ends of the stream proxy."""

from __future__ import annotations

import asyncio
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any, TypeAlias

from hamstream.aio import Address, ClientLink, Hub, LinkServer, StreamTransport, Switchboard
from hamstream.errors import LinkError
from hamstream.link import Connection, Counters, Endpoint, LinkOptions, Service, Session, State
from hamstream_service.daemon.instance import Facts, Instance
from hamstream_service.daemon.settings import LINK_KEYS, ProxySettings, changed, parse_all

_Link: TypeAlias = tuple[str, Connection[Any] | None, Session | None]
_SUMMARY_TIME = 60.0


class _Proxy(Instance):
    settable = tuple(LINK_KEYS)

    def __init__(self, address: Address, settings: ProxySettings, options: LinkOptions) -> None:
        super().__init__(address)
        self._settings = settings
        offered, used = (
            [each.service for each in side] for side in (settings.targets, settings.listens)
        )
        self._endpoint = Endpoint(options, offered, used)
        self._hub = Hub(self._open, self._is_up, self.role == "server", settings.allow)
        self._board = Switchboard((), (), self._hub)  # until there is a loop to make it in

    def _links(self) -> Iterator[_Link]:
        """Each link's peer, and its connection and session if it has them."""
        raise NotImplementedError

    def _open(self, service: Service) -> StreamTransport:
        raise NotImplementedError

    def _is_up(self) -> bool:
        raise NotImplementedError

    def _accept(self, link: StreamTransport) -> None:
        self._board.accept(link)

    async def start(self) -> None:
        self._board = Switchboard(self._settings.listens, self._settings.targets, self._hub)
        self.outcome = self._board.stdio
        await self._board.start()
        self._hub.spawn(self._keep_summarising())

    def introduction(self) -> list[str]:
        if (
            len(self._settings.listens + self._settings.targets) == 1
            and not self.service_counters()
        ):
            return []
        return [
            *(f"--listen {each}" for each in self._board.listens),
            *(f"--target {each}" for each in self._settings.targets),
        ]

    async def _keep_summarising(self) -> None:
        while True:
            before = self.counters()
            await asyncio.sleep(_SUMMARY_TIME)
            now = self.counters()
            bits, frames = (
                now[name] - before[name] for name in ("corrected_bits", "uncorrectable_frames")
            )
            if bits or frames:
                self.log(
                    False, f"last minute: {bits:,} bits corrected, {frames:,} frames beyond repair"
                )

    def busy(self) -> bool:
        return bool(self._board.busy() or self._endpoint.streams_open)

    def counters(self) -> dict[str, int]:
        return {name: getattr(self._endpoint.counters, name) for name in Counters.NAMES}

    def service_counters(self) -> dict[str, dict[str, int]]:
        services = self._endpoint.services
        return {name: asdict(services[name]) for name in sorted(services) if any(services)}

    def gauges(self) -> dict[str, float]:
        up = [session for _, connection, session in self._links() if session and _is_up(connection)]
        return {
            "streams_open": self._endpoint.streams_open,
            "links_up": len(up),
            "estimated_ber": max((session.errors.rate for session in up), default=0.0),
        }

    def links(self) -> list[Facts]:
        return [_facts(*link) for link in self._links()]

    def change(self, settings: Mapping[str, object]) -> None:
        self._endpoint.options = changed(self._endpoint.options, parse_all(settings, LINK_KEYS))


def _is_up(connection: Connection[Any] | None) -> bool:
    return connection is not None and connection.state is State.UP


def _facts(peer: str, connection: Connection[Any] | None, session: Session | None) -> Facts:
    facts: Facts = {"peer": peer, "state": "up" if _is_up(connection) else "down"}
    if session:
        plan, congestion = session.plan, session.sender.congestion
        facts |= {
            "streams_open": len(session.mux.streams),
            "mode": str(plan.code),
            "r": plan.code.r,
            "frame_size": plan.body_size,
            "round_trip": round(congestion.round_trip, 6),
            "line_rate": round(8 * congestion.rate),
            "estimated_ber": session.errors.rate,
            "reported_ber": session.sender.tuner.ber,
            "tls": session.tls is not None,
            "half_duplex": session.half_duplex,
        }
    if connection and connection.advice:
        facts["advice"] = connection.advice
    return facts


class ProxyClient(_Proxy):
    role = "client"

    def __init__(self, settings: ProxySettings, options: LinkOptions) -> None:
        super().__init__(settings.link, settings, options)
        self._clients: list[ClientLink] = []  # the last takes new streams; others are finishing
        self._draining = False

    async def start(self) -> None:
        self._new_link()
        await super().start()
        if self._board.listens:
            self.address = self._board.listens[0].address

    def _new_link(self) -> None:
        """At the start, and whenever a server asks its clients to go elsewhere."""
        link = ClientLink(
            self._settings.link, self._endpoint, self.log, self._accept, self._new_link
        )
        if self._draining:
            link.drain()
        self._clients.append(link)
        link.task.add_done_callback(lambda _: self._clients.remove(link))

    def _open(self, service: Service) -> StreamTransport:
        if not self._clients:
            raise LinkError("the client is stopping")
        return self._clients[-1].open(service)

    def _is_up(self) -> bool:
        return bool(self._clients) and self._clients[-1].up

    def _links(self) -> Iterator[_Link]:
        for link in list(self._clients):
            yield str(link.address), link.connection, link.connection.session

    def drain(self) -> None:
        self._draining = True
        self._board.drain()
        for link in self._clients:
            link.drain()

    def close(self) -> None:
        for link in list(self._clients):
            link.close()
        self._board.close()

    def lingering(self) -> bool:
        return bool(self._clients)


class ProxyServer(_Proxy):
    role = "server"

    def __init__(self, settings: ProxySettings, options: LinkOptions) -> None:
        super().__init__(settings.link, settings, options)
        self._server = LinkServer(settings.link, self._endpoint, self._accept, settings.allow)

    async def start(self) -> None:
        await super().start()
        await self._server.start()
        self.address = self._server.address

    def _open(self, service: Service) -> StreamTransport:
        return self._server.open(service)

    def _is_up(self) -> bool:
        return self._server.up

    def _links(self) -> Iterator[_Link]:
        return self._server.links()

    def drain(self) -> None:
        self._board.drain()
        self._server.drain()

    def close(self) -> None:
        self._server.close()
        self._board.close()

    def lingering(self) -> bool:
        return self._server.has_carriers
