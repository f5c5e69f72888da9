"""The two ends of the stream proxy.

Each joins a `Switchboard` of forwards to its links. Both ends may listen and have targets, so they
differ only in that a client dials its link and a server accepts links.
"""

from __future__ import annotations

import asyncio
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from functools import partial
from time import monotonic

from hamstream.aio import ClientLink, Hub, LinkServer, PeerLink, StreamTransport, Switchboard
from hamstream.errors import LinkError
from hamstream.link import (
    HOUR_SECONDS,
    Counters,
    Endpoint,
    LinkOptions,
    Service,
    Session,
    count_dropped,
    hourly_bytes,
)
from hamstream_service.daemon.instance import Facts, Instance
from hamstream_service.daemon.settings import LINK_KEYS, ProxySettings, changed, parse_all

# The log gets at most one line about noise in this time. That line says "last minute".
_SUMMARY_SECONDS = 60.0
_BITS_PER_BYTE = 8
_MILLISECONDS_PER_SECOND = 1000


class StreamProxy(Instance):
    """What the two ends share: the forwards, the counters and the settings."""

    settable = tuple(LINK_KEYS)

    def __init__(self, settings: ProxySettings, options: LinkOptions) -> None:
        super().__init__(settings.link)
        self._settings = settings
        self._endpoint = Endpoint(
            options,
            offered=[target.service for target in settings.targets],
            used=[listen.service for listen in settings.listens],
        )
        self._hub = Hub(
            open_stream=self._open_stream,
            is_link_up=self._is_link_up,
            is_server=self.role == "server",
            allow=settings.allow,
            count_dropped=partial(count_dropped, self._endpoint),
        )
        # `start` replaces this, since the real one must be made inside the event loop.
        self._switchboard = Switchboard(listens=(), targets=(), hub=self._hub)

    def _peer_links(self) -> Iterator[PeerLink]:
        raise NotImplementedError

    def _open_stream(self, service: Service) -> StreamTransport:
        raise NotImplementedError

    def _is_link_up(self) -> bool:
        """Whether a new stream would have a link to go on."""
        raise NotImplementedError

    def _accept(self, stream: StreamTransport) -> None:
        self._switchboard.accept(stream)

    async def start(self) -> None:
        self._switchboard = Switchboard(self._settings.listens, self._settings.targets, self._hub)
        self.outcome = self._switchboard.stdio_outcome
        await self._switchboard.start()
        self._hub.spawn(self._keep_summarising_noise())

    def introduction(self) -> list[str]:
        return self._describe_forwards() + self._describe_duty_cycle()

    def _describe_duty_cycle(self) -> list[str]:
        """In figures, so that a share in the wrong unit stands out."""
        options = self._endpoint.options
        if not options.duty_cycle or not options.line_rate:
            return []
        seconds = options.duty_cycle * HOUR_SECONDS
        size = hourly_bytes(options.duty_cycle, options.line_rate)
        return [
            f"--duty-cycle {100 * options.duty_cycle:g}% is {seconds:g} s of air in an hour, or "
            f"{size:,.0f} bytes with framing and preambles"
        ]

    def _describe_forwards(self) -> list[str]:
        forward_count = len(self._settings.listens) + len(self._settings.targets)
        if forward_count == 1 and not self._has_named_services():
            return []
        listens = [f"--listen {forward}" for forward in self._switchboard.listens]
        targets = [f"--target {forward}" for forward in self._settings.targets]
        return listens + targets

    def _has_named_services(self) -> bool:
        return any(name != "" for name in list(self._endpoint.services))

    async def _keep_summarising_noise(self) -> None:
        while True:
            before = self.counters()
            await asyncio.sleep(_SUMMARY_SECONDS)
            after = self.counters()
            bits = after["corrected_bits"] - before["corrected_bits"]
            frames = after["uncorrectable_frames"] - before["uncorrectable_frames"]
            if bits or frames:
                self.log.info(
                    f"last minute: {bits:,} bits corrected, {frames:,} frames beyond repair"
                )

    def busy(self) -> bool:
        return self._switchboard.busy() or self._endpoint.streams_open > 0

    def counters(self) -> dict[str, int]:
        counters = {name: getattr(self._endpoint.counters, name) for name in Counters.NAMES}
        if air := self._endpoint.air:
            counters["air_milliseconds"] = round(_MILLISECONDS_PER_SECOND * air.spent)
        return counters

    def service_counters(self) -> dict[str, dict[str, int]]:
        if not self._has_named_services():
            return {}
        services = self._endpoint.services
        return {name: asdict(services[name]) for name in sorted(services)}

    def gauges(self) -> dict[str, float]:
        sessions_up = [link.session for link in self._peer_links() if link.session and link.is_up]
        return {
            "streams_open": self._endpoint.streams_open,
            "links_up": len(sessions_up),
            "estimated_ber": max((session.errors.rate for session in sessions_up), default=0.0),
            **self._air_left(),
        }

    def _air_left(self) -> dict[str, float]:
        air = self._endpoint.air
        return {"air_left_seconds": round(air.left(monotonic()), ndigits=3)} if air else {}

    def links(self) -> list[Facts]:
        return [_link_facts(link) | self._air_left() for link in self._peer_links()]

    def change(self, settings: Mapping[str, object]) -> None:
        values = parse_all(settings, LINK_KEYS)
        self._endpoint.options = changed(self._endpoint.options, values)


def _link_facts(link: PeerLink) -> Facts:
    facts: Facts = {"peer": link.peer, "state": "up" if link.is_up else "down"}
    if link.session:
        facts |= _session_facts(link.session)
    if link.connection and link.connection.advice:
        facts["advice"] = link.connection.advice
    return facts


def _session_facts(session: Session) -> Facts:
    plan = session.plan
    congestion = session.sender.congestion
    return {
        "streams_open": len(session.mux.streams),
        "mode": str(plan.code),
        "r": plan.code.r,
        "frame_size": plan.body_size,
        "round_trip": round(congestion.round_trip, ndigits=6),
        "line_rate": round(_BITS_PER_BYTE * congestion.rate),
        "estimated_ber": session.errors.rate,
        "reported_ber": session.sender.tuner.ber,
        "tls": session.tls is not None,
        "half_duplex": session.half_duplex,
    }


class ProxyClient(StreamProxy):
    """The end that dials.

    It has one link, unless a draining server has sent it elsewhere. New streams then take the
    newest link, and the older ones close when their streams are done.
    """

    role = "client"

    def __init__(self, settings: ProxySettings, options: LinkOptions) -> None:
        super().__init__(settings, options)
        self._links: list[ClientLink] = []  # The newest is last.
        self._draining = False

    async def start(self) -> None:
        self._add_link()
        await super().start()
        if self._switchboard.listens:
            self.address = self._switchboard.listens[0].address

    def _add_link(self) -> None:
        link = ClientLink(
            self._settings.link,
            self._endpoint,
            self.log,
            accept=self._accept,
            on_drain=self._add_link,
        )
        if self._draining:
            link.drain()
        self._links.append(link)
        link.task.add_done_callback(lambda _: self._links.remove(link))

    def _open_stream(self, service: Service) -> StreamTransport:
        if not self._links:
            raise LinkError("the client is stopping")
        return self._links[-1].open(service)

    def _is_link_up(self) -> bool:
        return bool(self._links) and self._links[-1].is_up

    def _peer_links(self) -> Iterator[PeerLink]:
        for link in list(self._links):
            yield PeerLink(str(link.address), link.connection, link.connection.session)

    def drain(self) -> None:
        self._draining = True
        self._switchboard.drain()
        for link in self._links:
            link.drain()

    def close(self) -> None:
        for link in list(self._links):
            link.close()
        self._switchboard.close()

    def lingering(self) -> bool:
        return bool(self._links)


class ProxyServer(StreamProxy):
    """The end that accepts links, from any number of clients."""

    role = "server"

    def __init__(self, settings: ProxySettings, options: LinkOptions) -> None:
        super().__init__(settings, options)
        self._server = LinkServer(settings.link, self._endpoint, self._accept, settings.allow)

    async def start(self) -> None:
        await super().start()
        await self._server.start()
        self.address = self._server.address

    def _open_stream(self, service: Service) -> StreamTransport:
        return self._server.open(service)

    def _is_link_up(self) -> bool:
        return self._server.is_up

    def _peer_links(self) -> Iterator[PeerLink]:
        return self._server.links()

    def drain(self) -> None:
        self._switchboard.drain()
        self._server.drain()

    def close(self) -> None:
        self._server.close()
        self._switchboard.close()

    def lingering(self) -> bool:
        return self._server.has_carriers
