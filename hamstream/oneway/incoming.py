"""Turns one origin's records into streams and messages, and notices what is missing.

Every record of a stream gives its position, and they come here in order. So a stream has lost
something exactly when a record, or a roll call, gives a position that has not been reached. It ends
cleanly only by a record that says so, at just that position.

    what happens              a connection     a feed, to a port   a feed, to another target
    ------------------------  ---------------  ------------------  -------------------------
    its start was not heard   is ignored       is picked up        is picked up
    it has a gap              is reset         goes on             is reset, and picked up
    its sender falls silent   is reset         goes on, if it can  is reset
"""

from __future__ import annotations

from dataclasses import dataclass
from math import inf

from hamstream.link import MAX_STREAMS, Service, count_dropped
from hamstream.oneway import wire
from hamstream.oneway.options import MAX_GROUP_ROWS, OneWayCounters
from hamstream.oneway.outlets import Outlet, Outlets
from hamstream.oneway.wire import RowRecord

_GAP = "part of it was lost on the line"
_LOST_TAIL = "its end was lost on the line"
_MISSED_START = "its start was lost on the line, or came before this end was listening"

# A feed or a flow whose target has failed is tried again this much later, and not for every record.
_RETRY_SECONDS = 1.0
# A flow of messages has no end, so it is closed after as long a silence as its sender allows it.
_IDLE_FLOW_SECONDS = 120.0
# Parity can complete no more messages than a group has rows.
_MAX_PARTIAL_MESSAGES = MAX_GROUP_ROWS


@dataclass
class _HeardStream:
    """One of the sender's streams, as far as it has been heard."""

    kind: int
    position: int  # The next that is expected.
    opened_time: float
    heard_time: float
    outlet: Outlet | None = None

    @property
    def live_outlet(self) -> Outlet | None:
        """None if the target has failed, or a newer source has taken its port."""
        outlet = self.outlet
        return outlet if outlet and not outlet.gone and outlet.source is self else None


@dataclass
class _PartialMessage:
    data: bytearray
    time: float  # Of its earliest part.
    filled_bytes: int = 0


class IncomingStreams:
    """The connections and feeds of one origin. Give it their records in order."""

    def __init__(self, outlets: Outlets, counters: OneWayCounters) -> None:
        self._outlets = outlets
        self._counters = counters
        self.sources: dict[int, _HeardStream] = {}
        self._finished: dict[int, None] = {}  # The latest numbers whose records are ignored.
        self._lingering: dict[int, _HeardStream] = {}  # Ended, and waiting for their last marks.

    def receive(self, record: RowRecord, now: float) -> None:
        if record.kind == wire.ROLL_CALL:
            self._check_roll_call(record)
            return
        number = record.stream
        if number in self._finished:
            self._stop_lingering(number)
            return
        if number in self.sources:
            self._check_position(number, record.position, why=_GAP if record.data else _LOST_TAIL)
        source = self._source_for(record, now)
        if source is None:
            return

        source.position += len(record.data)
        source.heard_time = now
        if record.data and source.live_outlet:
            self._outlets.hand_over(source.live_outlet, record.data)
        if record.flags & wire.RESET:
            self._break_off(number, "the sender reset it")
        elif record.flags & wire.END:
            self._finish(number)
            if outlet := source.live_outlet:
                self._outlets.finish(outlet)
                if outlet.is_lingering:
                    self._lingering[number] = source

    def expire(self, *, ended_before: float) -> None:
        """Wait no longer for a last mark, which may have been lost."""
        for number, source in list(self._lingering.items()):
            if source.heard_time < ended_before:
                self._stop_lingering(number)

    def fail(self, why: str) -> None:
        self.expire(ended_before=inf)
        for number in list(self.sources):
            self._break_off(number, why)

    def stop_feeds(self) -> None:
        for number, source in list(self.sources.items()):
            if source.kind == wire.FEED:
                self._break_off(number, "this end is stopping")

    def _stop_lingering(self, number: int) -> None:
        source = self._lingering.pop(number, None)
        if source and source.outlet:
            self._outlets.stop_lingering(source.outlet)

    def _check_roll_call(self, record: RowRecord) -> None:
        positions = wire.parse_roll_call(record.data)
        for number in list(self.sources):
            if number in positions:
                self._check_position(number, positions[number], why=_GAP)
            elif record.position <= number <= record.stream:
                self._break_off(number, _LOST_TAIL)

    def _check_position(self, number: int, position: int, *, why: str) -> None:
        source = self.sources[number]
        if position == source.position:
            return
        if source.kind == wire.FEED:
            self._counters.feed_gaps += 1
            if source.outlet and source.outlet.service in self._outlets.ports:
                source.position = position
                return
        self._break_off(number, why)

    def _source_for(self, record: RowRecord, now: float) -> _HeardStream | None:
        number = record.stream
        source = self.sources.get(number)
        if source and (source.kind == wire.CONNECTION or not _is_due_for_retry(source, now)):
            return source
        if number in self._finished:
            return None
        service = _service_for(record, self._outlets)
        is_spent_feed = record.kind == wire.FEED and record.flags and not record.data
        if service is None or is_spent_feed or len(self.sources) >= MAX_STREAMS:
            self._finish(number)
            return None

        source = _HeardStream(record.kind, record.position, opened_time=now, heard_time=now)
        if record.kind == wire.FEED:
            source.outlet = self._outlets.claim(service, source)
        elif not self._begin_connection(service, source):
            self._finish(number)
            return None
        self.sources[number] = source
        return source

    def _begin_connection(self, service: Service, source: _HeardStream) -> bool:
        if source.position:
            self._counters.missed_streams += 1
            self._outlets.note_missed(service, _MISSED_START)
            return False
        if not self._is_using_port(service):
            source.outlet = self._outlets.claim(service, source)
        if source.outlet is None:
            self._outlets.warn(f"a stream for the {service} is ignored: its target cannot take it")
        return source.outlet is not None

    def _is_using_port(self, service: Service) -> bool:
        if service not in self._outlets.ports:
            return False
        outlets = [source.live_outlet for source in self.sources.values()]
        return any(outlet and outlet.service == service for outlet in outlets)

    def _break_off(self, number: int, why: str) -> None:
        source = self.sources.pop(number)
        outlet = source.live_outlet
        # Between two ports a silence is nothing amiss, and the feed is picked up when it goes on.
        if outlet and not (source.kind == wire.FEED and outlet.service in self._outlets.ports):
            self._outlets.break_off(outlet, why)
        if source.kind == wire.CONNECTION:
            self._finish(number)

    def _finish(self, number: int) -> None:
        self.sources.pop(number, None)
        self._finished[number] = None
        if len(self._finished) > MAX_STREAMS:
            del self._finished[next(iter(self._finished))]


class IncomingMessages:
    """The flows of messages of one origin. Give it each record once, in any order."""

    def __init__(self, outlets: Outlets) -> None:
        self._outlets = outlets
        self._flows: dict[int, _HeardStream] = {}
        self._partial: dict[tuple[int, int], _PartialMessage] = {}  # By stream and position.

    def receive(self, record: RowRecord, arrival_time: float, now: float) -> None:
        """`arrival_time` is when the record came, or the earliest that it could have."""
        if not record.flags & wire.PART:
            self._deliver(record, arrival_time, now)
            return
        key = (record.stream, record.position)
        message = self._partial.get(key)
        if message is None:
            message = _PartialMessage(bytearray(record.message_size), arrival_time)
            self._partial[key] = message
            if len(self._partial) > _MAX_PARTIAL_MESSAGES:
                del self._partial[next(iter(self._partial))]
        if record.message_size != len(message.data):
            return
        message.data[record.offset : record.offset + len(record.data)] = record.data
        message.filled_bytes += len(record.data)
        message.time = min(message.time, arrival_time)
        if message.filled_bytes == len(message.data):
            del self._partial[key]
            self._deliver(record._replace(data=bytes(message.data)), message.time, now)

    def expire(self, now: float) -> None:
        """Close the flows that are idle."""
        for number, flow in list(self._flows.items()):
            if now - flow.heard_time > _IDLE_FLOW_SECONDS:
                del self._flows[number]
                if flow.live_outlet:
                    self._outlets.finish(flow.live_outlet)

    def _deliver(self, record: RowRecord, arrival_time: float, now: float) -> None:
        flow = self._flow_for(record, now)
        if flow is None:
            return
        flow.heard_time = now
        outlet = flow.live_outlet
        if outlet is None:
            return
        endpoint = self._outlets.endpoint
        max_age = outlet.service.max_age
        expiry_time = arrival_time + max_age if max_age else inf
        if now > expiry_time or (max_age and record.position < flow.position):
            count_dropped(endpoint, outlet.service)
            return
        flow.position = record.position + 1
        if record.kind == wire.DATAGRAM:
            endpoint.counters.datagrams_received += 1
        self._outlets.hand_over(outlet, record.data, expiry_time)

    def _flow_for(self, record: RowRecord, now: float) -> _HeardStream | None:
        flow = self._flows.get(record.stream)
        if flow and not _is_due_for_retry(flow, now):
            return flow
        if flow is None and len(self._flows) >= MAX_STREAMS:
            return None
        flow = _HeardStream(record.kind, position=0, opened_time=now, heard_time=now)
        if service := _service_for(record, self._outlets):
            flow.outlet = self._outlets.claim(service, flow)
        self._flows[record.stream] = flow
        return flow


def _is_due_for_retry(source: _HeardStream, now: float) -> bool:
    return source.live_outlet is None and now - source.opened_time >= _RETRY_SECONDS


def _service_for(record: RowRecord, outlets: Outlets) -> Service | None:
    """Return this end's service for a record. If there is none, the log says why."""
    asked = Service(record.name, datagrams=record.kind == wire.DATAGRAM)
    service = outlets.endpoint.offered.get(asked)
    if service is None:
        outlets.warn_once(f"the sender has a {asked}, for which this end has no --target")
    elif not service.datagrams and bool(service.max_age) != (record.kind == wire.PORT_MESSAGE):
        outlets.warn_once(f"the {asked} is ignored: it needs max-age at both ends, or at neither")
        return None
    return service
