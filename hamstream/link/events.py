"""What a connection tells its owner. Events are queued, so acting on one never re-enters it."""

from __future__ import annotations

from dataclasses import dataclass
from math import inf
from typing import TypeAlias

from hamstream.link.streams import Stream


@dataclass(slots=True)
class Notice:
    """Something happened to the link, in words for a log."""

    trouble: bool
    text: str


@dataclass(slots=True)
class StreamEvent:
    """Something happened to a stream. Each kind is a subclass."""

    stream: Stream


@dataclass(slots=True)
class StreamOpened(StreamEvent):
    """The peer opened a stream, for a service that this end offers."""


@dataclass(slots=True)
class DataReceived(StreamEvent):
    """A whole message came, or some bytes. Call `Stream.consumed` once bytes have been used."""

    data: memoryview
    expiry_time: float = inf  # When a message is too old to be handed over.


@dataclass(slots=True)
class StreamEnded(StreamEvent):
    """The peer has sent its last byte."""


@dataclass(slots=True)
class StreamDrained(StreamEvent):
    """The backlog has fallen to `Stream.low_water`."""


@dataclass(slots=True)
class StreamDelivered(StreamEvent):
    """The peer has all that was written, and the end."""


@dataclass(slots=True)
class StreamReset(StreamEvent):
    """The stream is gone. `unsent` says that the peer may lack some of what was written."""

    why: str
    unsent: bool


Event: TypeAlias = Notice | StreamEvent
