"""The two ends of the proxy on a line with no way back.

The sender's forwards are all entrances, as an ordinary client's are. The listener's are all
targets, but a port or standard output is there before any sender and outlasts it. So those are
served as entrances too, and the stream that each opens waits for what is heard.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict

from hamstream.aio import Broadcast, Forward, PeerLink, Reception, StreamTransport, Switchboard
from hamstream.errors import UsageError
from hamstream.link import Service
from hamstream.oneway import OneWayCounters, OneWayOptions, OneWayReceiver, Outlets
from hamstream_service.daemon.instance import Facts
from hamstream_service.daemon.proxy import StreamProxy
from hamstream_service.daemon.settings import (
    ONE_WAY_KEYS,
    ProxySettings,
    changed_one_way,
    parse_all,
)

_PORTS = ("serial", "pty")
_OUTPUTS = ("stdio",)


def _services_at(forwards: Iterable[Forward], kinds: tuple[str, ...]) -> set[Service]:
    return {forward.service for forward in forwards if forward.address.kind in kinds}


class _OneWayProxy(StreamProxy):
    """An end that has forwards and counters as any other has, but no sessions."""

    def _peer_links(self) -> Iterator[PeerLink]:
        return iter(())


class OneWayClient(_OneWayProxy):
    """The end that only sends."""

    role = "client"
    settable = tuple(ONE_WAY_KEYS)

    def __init__(self, settings: ProxySettings, options: OneWayOptions) -> None:
        super().__init__(settings, options.link)
        self._first_options = options
        self._link: Broadcast | None = None  # It must be made inside the event loop.

    async def start(self) -> None:
        settings = self._settings
        feeds = _services_at(settings.listens, _PORTS)
        self._link = Broadcast(
            settings.link, self._endpoint, self._first_options, self.log, feeds=feeds
        )
        await super().start()
        self.address = self._switchboard.listens[0].address

    def _open_stream(self, service: Service) -> StreamTransport:
        assert self._link
        return self._link.open(service)

    def _is_link_up(self) -> bool:
        return self._link is not None and self._link.sender.is_up

    def counters(self) -> dict[str, int]:
        own = self._link.sender.counters if self._link else OneWayCounters()
        return super().counters() | asdict(own)

    def gauges(self) -> dict[str, float]:
        return super().gauges() | {"links_up": int(self._is_link_up())}

    def links(self) -> list[Facts]:
        assert self._link
        sender = self._link.sender
        code = sender.options.code_for(sender.options.frame_size)
        facts: Facts = {
            "peer": str(self._settings.link),
            "state": "up" if sender.is_up else "down",
            "one_way": True,
            "sender": f"{sender.origin:08x}",
            "streams_open": self._endpoint.streams_open,
            "timeout": round(sender.timeout),
            "mode": str(code),
            "r": code.r,
            "frame_size": sender.options.frame_size,
            "redundancy": sender.options.redundancy,
        }
        if self._link.advice:
            facts["advice"] = self._link.advice
        return [facts | self._air_left()]

    def change(self, settings: Mapping[str, object]) -> None:
        assert self._link
        sender = self._link.sender
        sender.configure(changed_one_way(sender.options, parse_all(settings, ONE_WAY_KEYS)))

    def drain(self) -> None:
        self._switchboard.drain()

    def busy(self) -> bool:
        return super().busy() or (self._link is not None and self._link.sender.has_unsent)

    def close(self) -> None:
        if self._link:
            self._link.close()
        self._switchboard.close()

    def lingering(self) -> bool:
        return self._link is not None and not self._link.task.done()


class OneWayServer(_OneWayProxy):
    """The end that only listens."""

    role = "server"
    settable = ()

    def __init__(self, settings: ProxySettings, options: OneWayOptions) -> None:
        super().__init__(settings, options.link)
        outlets = Outlets(
            self._endpoint,
            ports=_services_at(settings.targets, _PORTS),
            outputs=_services_at(settings.targets, _OUTPUTS),
        )
        self._receiver = OneWayReceiver(self._endpoint, outlets)
        self._link = Reception(settings.link, self._receiver, self._accept, settings.allow)

    async def start(self) -> None:
        targets = self._settings.targets
        standing = [each for each in targets if each.address.kind in _PORTS + _OUTPUTS]
        dialled = [each for each in targets if each not in standing]
        self._switchboard = Switchboard(standing, dialled, self._hub, reads_stdin=False)
        self.outcome = self._switchboard.stdio_outcome
        await self._switchboard.start()
        self._hub.spawn(self._keep_summarising_noise())
        await self._link.start()
        self.address = self._link.address

    def introduction(self) -> list[str]:
        return [line for line in super().introduction() if line.startswith("--target")]

    def _open_stream(self, service: Service) -> StreamTransport:
        return self._link.open(service)

    def _is_link_up(self) -> bool:
        return True  # A standing stream needs no sender.

    def counters(self) -> dict[str, int]:
        return super().counters() | asdict(self._receiver.counters)

    def gauges(self) -> dict[str, float]:
        heard = [origin for origin in list(self._receiver.origins.values()) if origin.is_up]
        return super().gauges() | {
            "links_up": len(heard),
            "estimated_ber": max((origin.tap.ber for origin in heard), default=0.0),
        }

    def links(self) -> list[Facts]:
        """The senders that are heard, and any other carriers for which there is advice."""
        links: list[Facts] = []
        for tap in self._link.carriers:
            heard = self._receiver.heard_on(tap)
            advice = tap.advice or self._receiver.loss_advice
            about_advice = {"advice": advice} if advice else {}
            for origin in heard:
                facts = {
                    "peer": tap.name,
                    "state": "up",
                    "one_way": True,
                    "sender": origin.name,
                    "streams_open": len(origin.streams.sources),
                    "timeout": round(origin.timeout),
                    "estimated_ber": tap.ber,
                }
                links.append(facts | about_advice)
            if tap.advice and not heard:
                links.append({"peer": tap.name, "state": "down", "one_way": True} | about_advice)
        return links

    def change(self, settings: Mapping[str, object]) -> None:
        raise UsageError("a one-way server has nothing to set: change the client, which sends")

    def drain(self) -> None:
        self._switchboard.drain()
        self._link.drain()

    def close(self) -> None:
        self._link.close()
        self._switchboard.close()
