"""The two ends of the datagram proxy."""

from __future__ import annotations

import asyncio
import secrets
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from math import inf
from time import monotonic
from typing import Any

from hamstream.aio import MAX_SENDERS, Address, Port, Senders, is_allowed, name_of
from hamstream.datagram import (
    MAX_DATAGRAM,
    REPORT,
    DatagramCounters,
    DatagramOptions,
    DatagramPacket,
    Tunnel,
    parse_packet,
)
from hamstream_service.daemon.instance import Facts
from hamstream_service.daemon.settings import DATAGRAM_KEYS, ProxySettings, changed, parse_all
from hamstream_service.daemon.udp_base import DatagramInstance

_MAX_CLIENTS = 256
_STREAMS_ONLY = ("corrected_bits", "double_errors", "retransmits", "resyncs")


class _Peer:
    """A tunnel, with its timer and the address of its far end."""

    def __init__(self, proxy: _Proxy, address: Any, send: Callable[[bytes, Any], None]) -> None:
        self._proxy, self.address, self._send = proxy, address, send
        self.tunnel = Tunnel(secrets.randbits(64), proxy.role == "server", proxy.counted)
        self._timer: asyncio.TimerHandle | None = None
        self._due = inf

    def send(self, flow: int, payload: bytes) -> None:
        if len(payload) > MAX_DATAGRAM:
            self._proxy.counted.oversize_datagrams += 1
            self._proxy.log(
                True, f"dropped a datagram of {len(payload):,} bytes: the limit is {MAX_DATAGRAM:,}"
            )
        else:
            self._transmit(self.tunnel.sender.send(flow, payload, self._proxy.options, monotonic()))

    def receive(self, packet: DatagramPacket, port: Port | None) -> list[tuple[int, bytes]]:
        datagrams = self.tunnel.receive(packet, monotonic(), bool(port and port.behind))
        if self._timer is None:  # any timer will do: it is set again for what is then due
            self._transmit(())
        return datagrams

    def poll(self) -> None:
        self.stop()
        self._transmit(self.tunnel.poll(self._proxy.options, monotonic()))

    def _transmit(self, packets: Iterable[bytes]) -> None:
        for packet in packets:
            self._proxy.counted.wire_bytes_sent += len(packet)
            self._send(packet, self.address)
        if (due := self.tunnel.deadline) < self._due:
            self.stop()
            self._timer = asyncio.get_running_loop().call_later(
                max(due - monotonic(), 0.0005), self.poll
            )
            self._due = due

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer, self._due = None, inf


class _Proxy(DatagramInstance):
    settable = tuple(DATAGRAM_KEYS)

    def __init__(
        self,
        address: Address,
        destination: Address,
        settings: ProxySettings,
        options: DatagramOptions,
    ) -> None:
        super().__init__(address, destination)
        self._allow, self.options = settings.allow, options
        self.counted = DatagramCounters()

    def _peers(self) -> list[_Peer]:
        raise NotImplementedError

    def _flow_count(self) -> int:
        raise NotImplementedError

    def _parse(self, data: bytes) -> DatagramPacket | None:
        self.counted.wire_bytes_received += len(data)
        packet = parse_packet(data)
        if packet and packet.from_server == (self.role == "client"):
            return packet
        self.counted.bad_packets += 1
        return None

    def _admits(self, sender: Any) -> bool:
        return is_allowed(sender, self._allow) or self._refuse(sender, "its address is not allowed")

    def _refuse(self, sender: Any, why: str) -> bool:
        self.counted.refused_packets += 1
        self.log(True, f"packet from {name_of(sender)}: refused: {why}")
        return False

    def counters(self) -> dict[str, int]:
        return dict.fromkeys(_STREAMS_ONLY, 0) | vars(self.counted)

    def gauges(self) -> dict[str, float]:
        senders = [peer.tunnel.sender for peer in self._peers()]
        loss = max((sender.loss for sender in senders if sender.has_report), default=0.0)
        return {"streams_open": self._flow_count(), "estimated_ber": 0.0, "estimated_loss": loss}

    def links(self) -> list[Facts]:
        return [
            {
                "peer": name_of(peer.address),
                "state": "up" if peer.tunnel.sender.has_report else "unconfirmed",
                "estimated_loss": peer.tunnel.sender.loss,
            }
            for peer in self._peers()
        ]

    def change(self, settings: Mapping[str, object]) -> None:
        self.options = changed(self.options, parse_all(settings, DATAGRAM_KEYS))


class DatagramClient(_Proxy):
    role = "client"

    def __init__(self, settings: ProxySettings, options: DatagramOptions) -> None:
        super().__init__(settings.listens[0].address, settings.link, settings, options)
        self._senders: dict[int, Any] = {}
        self._flows: Senders[Any, int] = Senders(self._senders.pop)
        self._link: Port | None = None
        self._peer = _Peer(self, (), self._send)

    async def start(self) -> None:
        await super().start()
        self._connect()

    def _connect(self) -> None:
        try:
            link = Port(self._destination, self._on_packet, bind=False)
        except OSError as error:
            self.log(True, f"{error.strerror}; trying again")
            return
        if self._link:
            self._link.close()
        self._link, self._peer.address = link, link.peer

    def _send(self, packet: bytes, _: Any) -> None:
        if self._link:
            self._link.send(packet)

    def _on_datagram(self, data: bytes, sender: Any) -> None:
        flow = self._flows.use(sender)
        if flow is None:
            if not self._admits(sender):
                return
            if (flow := self._flows.add(sender, self._new_flow)) is None:
                self._refuse(sender, f"there are {MAX_SENDERS} senders already")
                return
            self._senders[flow] = sender
        self._peer.send(flow, data)

    def _new_flow(self) -> int:
        """Random, so that replies meant for an earlier run of this client reach nobody."""
        while (flow := secrets.randbits(32)) in self._senders:
            pass
        return flow

    def _on_packet(self, data: bytes, _: Any) -> None:
        if packet := self._parse(data):
            for flow, payload in self._peer.receive(packet, self._link):
                if sender := self._senders.get(flow):
                    self._flows.use(sender)
                    self._port.send(payload, sender)

    def _sweep(self, everything: bool) -> None:
        self._flows.expire(everything)
        if not everything:
            self._peer.poll()
            if (
                self._link is None
                or self._link.stranded
                or self._link.peer != self._destination.sockaddr
            ):
                self._connect()
        elif self._link:
            self._peer.stop()
            self._link.close()

    def _peers(self) -> list[_Peer]:
        return [self._peer] if self._link else []

    def _flow_count(self) -> int:
        return len(self._flows)


class DatagramServer(_Proxy):
    role = "server"

    def __init__(self, settings: ProxySettings, options: DatagramOptions) -> None:
        super().__init__(settings.link, settings.targets[0].address, settings, options)
        self._clients: Senders[int, _Peer] = Senders(_Peer.stop, _MAX_CLIENTS)
        self._flows: Senders[tuple[int, int], Port] = Senders(Port.close, 4 * MAX_SENDERS)

    def _on_datagram(self, data: bytes, sender: Any) -> None:
        if not self._admits(sender) or (packet := self._parse(data)) is None:
            return
        peer = self._clients.use(packet.origin)
        if peer is None and packet.kind != REPORT:
            peer = self._clients.add(packet.origin, lambda: _Peer(self, sender, self._port.send))
            if peer is None:
                self._refuse(sender, f"there are {_MAX_CLIENTS} clients already")
        if peer is None:
            return
        if peer.address != sender and peer.tunnel.is_newest(packet):
            peer.address = sender  # a NAT has moved it
        for flow, payload in peer.receive(packet, self._port):
            key = packet.origin, flow
            if port := self._flows.use(key) or self._flows.add(
                key, partial(self._towards_target, key)
            ):
                port.send(payload)
            else:
                self._refuse(sender, "no socket towards the target is to be had")

    def _towards_target(self, key: tuple[int, int]) -> Port:
        def reply(data: bytes, _: Any) -> None:
            if peer := self._clients.entries.get(key[0]):
                self._flows.use(key)
                peer.send(key[1], data)

        return Port(self._destination, reply, bind=False)

    def _sweep(self, everything: bool) -> None:
        self._flows.expire(everything)
        self._clients.expire(everything)
        for peer in self._peers():
            peer.poll()

    def _peers(self) -> list[_Peer]:
        return list(self._clients.entries.values())

    def _flow_count(self) -> int:
        return len(self._flows)
