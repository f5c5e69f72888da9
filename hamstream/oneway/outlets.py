"""A listener's streams, through which what it hears reaches its targets.

Most services get a new stream for each of the sender's. A port and standard output are there
before any sender is, so each opens a *standing* stream, and waits. Standard output takes one of the
sender's streams, and ends with it. A port takes one after another, and never ends.

A listener cannot slow the sender. So what a target has not yet taken is bounded, and a stream that
passes the bound is reset. Whatever a target answers is discarded.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Collection
from math import inf

from hamstream.buffers import KIB, MIB
from hamstream.link import MAX_STREAMS, Endpoint, MessageStream, Service, Stream, events
from hamstream.link.wire.framing import Chunk

# One target may fall this far behind: over twenty minutes of a line at 115,200 baud.
_MAX_UNREAD_BYTES = 16 * MIB
# Once all targets together are this far behind, each is held to the little that follows.
_MAX_TOTAL_UNREAD_BYTES = 64 * MIB
_ASSURED_UNREAD_BYTES = 64 * KIB
# As many as a sender may have services.
_MAX_LASTING_WARNINGS = 256


class Outlet(Stream):
    """A stream that only receives."""

    unread_bytes = 0
    source: object = None  # Whose data it carries now.
    is_lingering = False  # It may not close until its sender has finished with it.

    def write(self, data: Chunk) -> None:
        """There is no way back."""

    def consumed(self, count: int) -> None:
        assert isinstance(self.host, Outlets)
        if not self.gone:
            self.unread_bytes -= count
            self.host.unread_bytes -= count


class _MessageOutlet(Outlet, MessageStream):
    """The same, for a service whose data comes as whole messages."""

    def send(self, message: bytes, now: float) -> None:
        """There is no way back."""


class Outlets:
    """The host of a listener's streams. `ports` and `outputs` have standing streams."""

    def __init__(
        self, endpoint: Endpoint, ports: Collection[Service], outputs: Collection[Service]
    ) -> None:
        self.endpoint = endpoint
        self.events: deque[events.Event] = deque()
        self.ports = ports
        self.unread_bytes = 0
        self.is_draining = False
        self._outputs = outputs
        self._standing: dict[Service, Outlet] = {}
        self._warned: set[str] = set()

    def open(self, service: Service) -> Stream:
        """Open the standing stream of a port, or of standard output."""
        outlet = self._new_outlet(service)
        # With standard output the process ends. That would hang up on a sender that still has
        # parity to write, and the next listener would take that for a stream of its own.
        outlet.is_lingering = service in self._outputs
        self._standing[service] = outlet
        return outlet

    def _new_outlet(self, service: Service) -> Outlet:
        has_messages = service.datagrams or service.max_age
        outlet = _MessageOutlet(self, service) if has_messages else Outlet(self, service)
        outlet.count_opened()
        return outlet

    def claim(self, service: Service, source: object) -> Outlet | None:
        """Return the stream for a new source's data, or None if the target cannot take it."""
        if self.is_draining:
            return None
        if service in self.ports or service in self._outputs:
            outlet = self._standing.get(service)
            if outlet is None or (service in self._outputs and outlet.source):
                return None
        elif self.endpoint.streams_open < MAX_STREAMS:
            outlet = self._new_outlet(service)
            self.events.append(events.StreamOpened(outlet))
        else:
            return None
        outlet.source = source
        return outlet

    def hand_over(self, outlet: Outlet, data: bytes, expiry_time: float = inf) -> None:
        is_crowded = self.unread_bytes > _MAX_TOTAL_UNREAD_BYTES
        limit = _ASSURED_UNREAD_BYTES if is_crowded else _MAX_UNREAD_BYTES
        if outlet.unread_bytes > limit:
            why = "its target reads too slowly, and a one-way sender cannot be asked to wait"
            self._log_reset(outlet.service, why)
            self._reset(outlet, why)
            return
        outlet.unread_bytes += len(data)
        self.unread_bytes += len(data)
        outlet.counters.bytes_received += len(data)
        self.endpoint.counters.bytes_received += len(data)
        self.events.append(events.DataReceived(outlet, memoryview(data), expiry_time))

    def finish(self, outlet: Outlet) -> None:
        """The source has ended, and all of it was handed over."""
        if outlet.service not in self.ports:
            outlet.end_received = True
            self.events.append(events.StreamEnded(outlet))

    def stop_lingering(self, outlet: Outlet) -> None:
        outlet.is_lingering = False
        self.wake(outlet)

    def break_off(self, outlet: Outlet, why: str) -> None:
        """The source will never be whole. A port cannot show that, and only falls silent."""
        self._log_reset(outlet.service, why)
        if outlet.service in self.ports:
            outlet.count_reset()
        else:
            self._reset(outlet, why)

    def note_missed(self, service: Service, why: str) -> None:
        """A connection cannot be begun. Standard output was waiting for it, and so has failed."""
        outlet = self._standing.get(service)
        if outlet and service in self._outputs and not outlet.source:
            self._reset(outlet, why)
        else:
            self.warn(f"a stream for the {service} is ignored: {why}")

    def drain(self) -> None:
        """Take no new sources, and stop waiting for one."""
        self.is_draining = True
        for service, outlet in list(self._standing.items()):
            if service in self._outputs and not outlet.source:
                self._reset(outlet, "it was stopped")
            self.stop_lingering(outlet)

    def warn(self, text: str) -> None:
        self.events.append(events.Notice(trouble=True, text=text))

    def warn_once(self, text: str) -> None:
        """For what only other flags can cure. A listener may want only some of the services."""
        if text not in self._warned and len(self._warned) < _MAX_LASTING_WARNINGS:
            self._warned.add(text)
            self.warn(text)

    def _log_reset(self, service: Service, why: str) -> None:
        if service not in self._outputs:  # There the reason is the process's last word.
            self.warn(f"a stream for the {service} was reset: {why}")

    def _reset(self, outlet: Outlet, why: str) -> None:
        outlet.count_reset()
        outlet.release()
        self.events.append(events.StreamReset(outlet, why, unsent=False))

    # For the streams.

    def wake(self, stream: Stream) -> None:
        """Only an end can be waiting, and it has nowhere to go."""
        assert isinstance(stream, Outlet)
        if stream.ending and not (stream.delivered or stream.is_lingering or stream.gone):
            stream.delivered = True
            self.events.append(events.StreamDelivered(stream))

    def send_control(self, number: int, kind: int, value: int = 0) -> None:
        """There is no way back."""

    def forget(self, stream: Stream) -> None:
        assert isinstance(stream, Outlet)
        self.endpoint.streams_open -= 1
        self.unread_bytes -= stream.unread_bytes
        if self._standing.get(stream.service) is stream:
            del self._standing[stream.service]
