"""The two ends of the datagram proxy, `--udp`.

Applications send *datagrams*, and the link carries *packets*, as docs/datagram-protocol.md
specifies. The client gives each sender a random *flow* id, which travels with its datagrams. The
server opens a socket towards the target for each flow, and so knows whose each reply is.

There is no handshake. The server tells its clients apart by the *origin* in their packets, a random
number that is new each time a client starts, and so not by their addresses, which may change.
"""

from __future__ import annotations

import asyncio
import secrets
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from math import inf
from time import monotonic
from typing import Any, ClassVar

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

# The sizes of these fields in a packet.
_ORIGIN_BITS = 64
_FLOW_BITS = 32
# Anyone can make valid packets, so a server has the same bounds as one for streams: 256 links, and
# 4,096 sockets towards its target.
_MAX_CLIENTS = 256
_MAX_SERVER_FLOWS = 4 * MAX_SENDERS
# uvloop rounds to milliseconds, and would spin on a timer of less than half of one.
_MIN_TIMER_SECONDS = 0.0005
# These mean nothing here. They are shown as 0, so that scripts find them on every proxy.
_STREAM_ONLY_COUNTERS = ("corrected_bits", "double_errors", "retransmits", "resyncs")


class _DatagramProxy(DatagramInstance):
    """What the two ends share: the checks on what arrives, the counters and the settings."""

    settable = tuple(DATAGRAM_KEYS)
    is_server: ClassVar[bool]

    def __init__(
        self,
        settings: ProxySettings,
        options: DatagramOptions,
        *,
        address: Address,
        destination: Address,
    ) -> None:
        super().__init__(address, destination)
        self._allow = settings.allow
        self.options = options
        self.totals = DatagramCounters()

    def _peers(self) -> list[_TunnelPeer]:
        raise NotImplementedError

    def _flow_count(self) -> int:
        raise NotImplementedError

    def _parse(self, data: bytes) -> DatagramPacket | None:
        """The packet in `data`, if it is intact and was sent by the other kind of end."""
        self.totals.wire_bytes_received += len(data)
        packet = parse_packet(data)
        if packet and packet.from_server != self.is_server:
            return packet
        self.totals.bad_packets += 1
        return None

    def _admits(self, sender: Any) -> bool:
        if is_allowed(sender, self._allow):
            return True
        self._refuse(sender, "its address is not allowed")
        return False

    def _refuse(self, sender: Any, why: str) -> None:
        self.totals.refused_packets += 1
        self.log.warning(f"packet from {name_of(sender)}: refused: {why}")

    def counters(self) -> dict[str, int]:
        return dict.fromkeys(_STREAM_ONLY_COUNTERS, 0) | vars(self.totals)

    def gauges(self) -> dict[str, float]:
        senders = [peer.tunnel.sender for peer in self._peers()]
        reported_losses = [sender.loss for sender in senders if sender.has_report]
        return {
            "streams_open": self._flow_count(),
            "estimated_ber": 0.0,
            "estimated_loss": max(reported_losses, default=0.0),
        }

    def links(self) -> list[Facts]:
        return [peer.facts() for peer in self._peers()]

    def change(self, settings: Mapping[str, object]) -> None:
        self.options = changed(self.options, parse_all(settings, DATAGRAM_KEYS))


class _TunnelPeer:
    """A tunnel, with its timer and the address of its far end."""

    def __init__(
        self, proxy: _DatagramProxy, address: Any, send_packet: Callable[[bytes, Any], None]
    ) -> None:
        self.address = address
        self._proxy = proxy
        self._send_packet = send_packet
        origin = secrets.randbits(_ORIGIN_BITS)
        self.tunnel = Tunnel(origin, is_server=proxy.is_server, counters=proxy.totals)
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = inf

    def send(self, flow: int, datagram: bytes) -> None:
        if len(datagram) > MAX_DATAGRAM:
            self._proxy.totals.oversize_datagrams += 1
            self._proxy.log.warning(
                f"dropped a datagram of {len(datagram):,} bytes: the limit is {MAX_DATAGRAM:,}"
            )
            return
        packets = self.tunnel.sender.send(flow, datagram, self._proxy.options, monotonic())
        self._transmit(packets)

    def receive(self, packet: DatagramPacket, port: Port | None) -> list[tuple[int, bytes]]:
        """The datagrams that a packet from `port` brings or rebuilds, each after its flow."""
        is_behind = port is not None and port.is_behind
        datagrams = self.tunnel.receive(packet, monotonic(), behind=is_behind)
        if self._timer is None:  # Any timer will do: it is set again for what is then due.
            self._bring_timer_forward()
        return datagrams

    def poll(self) -> None:
        """Send the parity and the reports that are due."""
        self.cancel_timer()
        self._transmit(self.tunnel.poll(self._proxy.options, monotonic()))

    def cancel_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = None
        self._timer_due = inf

    def facts(self) -> Facts:
        sender = self.tunnel.sender
        return {
            "peer": name_of(self.address),
            "state": "up" if sender.has_report else "unconfirmed",
            "estimated_loss": sender.loss,
        }

    def _transmit(self, packets: Iterable[bytes]) -> None:
        for packet in packets:
            self._proxy.totals.wire_bytes_sent += len(packet)
            self._send_packet(packet, self.address)
        self._bring_timer_forward()

    def _bring_timer_forward(self) -> None:
        due = self.tunnel.deadline
        if due < self._timer_due:
            self.cancel_timer()
            delay = max(due - monotonic(), _MIN_TIMER_SECONDS)
            self._timer = asyncio.get_running_loop().call_later(delay, self.poll)
            self._timer_due = due


class DatagramClient(_DatagramProxy):
    """Takes the applications' datagrams, and carries them all through one tunnel."""

    role = "client"
    is_server = False

    def __init__(self, settings: ProxySettings, options: DatagramOptions) -> None:
        listen = settings.listens[0]
        super().__init__(settings, options, address=listen.address, destination=settings.link)
        self._sender_of_flow: dict[int, Any] = {}
        self._flows: Senders[Any, int] = Senders(dropped=self._sender_of_flow.pop)
        self._link_port: Port | None = None
        self._server = _TunnelPeer(self, address=(), send_packet=self._send_packet)

    async def start(self) -> None:
        await super().start()
        self._open_link_port()

    def _open_link_port(self) -> None:
        """Open a new socket towards the server. If that fails, any old one stays."""
        try:
            port = Port(self._destination, self._on_packet, bind=False)
        except OSError as error:
            self.log.warning(f"{error.strerror}; trying again")
            return
        if self._link_port:
            self._link_port.close()
        self._link_port = port
        self._server.address = port.peer

    def _needs_new_link_port(self) -> bool:
        port = self._link_port
        if port is None or port.has_lost_its_address:
            return True
        return port.peer != self._destination.sockaddr  # The server's name has moved.

    def _send_packet(self, packet: bytes, address: Any) -> None:
        if self._link_port:
            self._link_port.send(packet)

    def _on_datagram(self, data: bytes, sender: Any) -> None:
        flow = self._flows.use(sender)
        if flow is None:
            flow = self._begin_flow(sender)
        if flow is not None:
            self._server.send(flow, data)

    def _begin_flow(self, sender: Any) -> int | None:
        """Give a new sender its flow, or refuse it with None."""
        if not self._admits(sender):
            return None
        flow = self._flows.add(sender, self._unused_flow)
        if flow is None:
            self._refuse(sender, f"there are {MAX_SENDERS} senders already")
            return None
        self._sender_of_flow[flow] = sender
        return flow

    def _unused_flow(self) -> int:
        """It is random, so that replies meant for an earlier run of this client reach nobody."""
        while True:
            flow = secrets.randbits(_FLOW_BITS)
            if flow not in self._sender_of_flow:
                return flow

    def _on_packet(self, data: bytes, address: Any) -> None:
        packet = self._parse(data)
        if packet is None:
            return
        for flow, datagram in self._server.receive(packet, self._link_port):
            if sender := self._sender_of_flow.get(flow):
                self._flows.use(sender)
                self._port.send(datagram, sender)

    def _sweep(self, *, everything: bool) -> None:
        self._flows.expire(everything=everything)
        if not everything:
            self._server.poll()
            if self._needs_new_link_port():
                self._open_link_port()
        elif self._link_port:
            self._server.cancel_timer()
            self._link_port.close()

    def _peers(self) -> list[_TunnelPeer]:
        return [self._server] if self._link_port else []

    def _flow_count(self) -> int:
        return len(self._flows)


class DatagramServer(_DatagramProxy):
    """Has a tunnel for each client, and a socket towards the target for each of their flows."""

    role = "server"
    is_server = True

    def __init__(self, settings: ProxySettings, options: DatagramOptions) -> None:
        target = settings.targets[0]
        super().__init__(settings, options, address=settings.link, destination=target.address)
        # By origin.
        self._clients: Senders[int, _TunnelPeer] = Senders(
            dropped=_TunnelPeer.cancel_timer, limit=_MAX_CLIENTS
        )
        # By origin and flow.
        self._target_ports: Senders[tuple[int, int], Port] = Senders(
            dropped=Port.close, limit=_MAX_SERVER_FLOWS
        )

    def _on_datagram(self, data: bytes, sender: Any) -> None:
        if not self._admits(sender):
            return
        packet = self._parse(data)
        if packet is None:
            return
        origin = packet.origin
        client = self._clients.use(origin) or self._add_client(packet, sender)
        if client is None:
            return
        # A NAT may move a client. A late or repeated packet must not move it back.
        if client.address != sender and client.tunnel.is_newest(packet):
            client.address = sender
        for flow, datagram in client.receive(packet, self._port):
            port = self._target_ports.use((origin, flow)) or self._add_target_port(origin, flow)
            if port:
                port.send(datagram)
            else:
                self._refuse(sender, "no socket towards the target is to be had")

    def _add_client(self, packet: DatagramPacket, sender: Any) -> _TunnelPeer | None:
        if packet.kind == REPORT:  # It is about a tunnel that this server no longer has.
            return None
        new_peer = partial(_TunnelPeer, self, address=sender, send_packet=self._port.send)
        client = self._clients.add(packet.origin, new_peer)
        if client is None:
            self._refuse(sender, f"there are {_MAX_CLIENTS} clients already")
        return client

    def _add_target_port(self, origin: int, flow: int) -> Port | None:
        key = (origin, flow)

        def on_reply(data: bytes, sender: Any) -> None:
            if client := self._clients.entries.get(origin):
                self._target_ports.use(key)
                client.send(flow, data)

        return self._target_ports.add(key, lambda: Port(self._destination, on_reply, bind=False))

    def _sweep(self, *, everything: bool) -> None:
        self._target_ports.expire(everything=everything)
        self._clients.expire(everything=everything)
        for client in self._peers():
            client.poll()

    def _peers(self) -> list[_TunnelPeer]:
        return list(self._clients.entries.values())

    def _flow_count(self) -> int:
        return len(self._target_ports)
