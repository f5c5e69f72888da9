"""What a user can set about a link, the fixed limits, and the counters."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from math import inf
from typing import TYPE_CHECKING, NamedTuple

from hamstream.codes.hamming import check_r
from hamstream.errors import UsageError
from hamstream.frame.counts import Counts

if TYPE_CHECKING:
    from ssl import SSLContext

MIN_FRAME, MAX_FRAME = 64, 512 * 1024  # a frame's body
MAX_UNACKED = 4 << 20
MAX_LINKS = 256
MAX_STREAMS = 4096

MAX_NAME = 32
HANDSHAKE_TIME = 10.0  # also how long a new stream waits for a link
_LEAST_LINE_RATE = 100


class ProtocolError(Exception):
    """The peer sent something that passed its check and makes no sense."""


@dataclass(frozen=True)
class LinkOptions:
    """`r` is None to follow the error rate. `tls` is the context for this end's role.

    `line_rate` is in bits a second, at 8 to a byte, and `escape` holds byte values.
    """

    r: int | None = None
    extended: bool = True
    max_frame: int = MAX_FRAME
    resume_timeout: float = 120.0
    tls: SSLContext | None = None
    half_duplex: bool = False
    line_rate: float | None = None
    escape: frozenset[int] = frozenset()
    keepalive: float = 3.0

    def __post_init__(self) -> None:
        if self.r is not None:
            check_r(self.r)
        if not MIN_FRAME <= self.max_frame <= MAX_FRAME:
            raise UsageError(
                f"the largest frame must be between {MIN_FRAME} and {MAX_FRAME} bytes, not "
                f"{self.max_frame}"
            )
        if not 0 < self.resume_timeout <= 7 * 86400:
            raise UsageError(
                f"the resume timeout must be above 0 and at most a week, not {self.resume_timeout}"
            )
        if self.line_rate is not None and not self.line_rate >= _LEAST_LINE_RATE:
            raise UsageError(
                f"the line rate must be at least {_LEAST_LINE_RATE} bits a second, not "
                f"{self.line_rate:g}"
            )
        if not 0.1 <= self.keepalive <= 86400:
            raise UsageError(
                f"the keepalive time must be between 0.1 s and a day, not {self.keepalive:g} s"
            )


class Carrier(NamedTuple):
    """What is known of the socket or port under a link."""

    permanent: bool = False  # as a serial line is: it cannot be hung up and dialled again
    rate: float = inf  # bytes a second, by its baud rate. Some ports ignore that, so it is a hint

    def byte_time(self, options: LinkOptions) -> float:
        """The seconds that a byte is expected to take; 0 if nothing is known."""
        return 1 / min(self.rate, options.line_rate / 8 if options.line_rate else inf)


def check_name(name: str) -> str:
    """A service's name, which may be empty."""
    if not re.fullmatch(rf"[A-Za-z0-9_.-]{{0,{MAX_NAME}}}", name):
        raise UsageError(
            f"{name[:40]!r} is not a name: use up to {MAX_NAME} letters, digits, '.', '_' and '-'"
        )
    return name


class Service(NamedTuple):
    """What a stream asks for at the far end."""

    name: str = ""
    datagrams: bool = False

    def __str__(self) -> str:
        kind = "udp service" if self.datagrams else "service"
        return f"{kind} {self.name!r}" if self.name else f"{kind} without a name"


@dataclass
class ServiceCounters:
    streams_opened: int = 0
    streams_reset: int = 0
    bytes_sent: int = 0
    bytes_received: int = 0
    dropped_datagrams: int = 0


class Counters(Counts):
    """Totals over all links of one end. `bytes_*` are the applications', `wire_*` the line's."""

    NAMES = (
        *("corrected_bits", "double_errors", "rebuilt_rows", "uncorrectable_frames"),
        *("retransmits", "resyncs", "frames_sent", "frames_received"),
        *("bytes_sent", "bytes_received", "wire_bytes_sent", "wire_bytes_received"),
        *("streams_opened", "streams_reset", "resumes", "dropped_datagrams"),
    )

    def __init__(self) -> None:
        super().__init__()
        self.uncorrectable_frames = self.retransmits = self.resyncs = 0
        self.frames_sent = self.frames_received = 0
        self.bytes_sent = self.bytes_received = self.wire_bytes_sent = self.wire_bytes_received = 0
        self.streams_opened = self.streams_reset = self.resumes = self.dropped_datagrams = 0


class Endpoint:
    """What all links of one client or server share. `options` may be replaced while they run.

    `offered` holds the services for which the far end may open streams, and `used` those for
    which this end will.
    """

    def __init__(
        self, options: LinkOptions, offered: Iterable[Service] = (), used: Iterable[Service] = ()
    ) -> None:
        self.options, self.offered = options, frozenset(offered)
        self.counters = Counters()
        self.services = {service.name: ServiceCounters() for service in (*self.offered, *used)}
        self.streams_open = 0
        self.spare_credit = 64 << 20  # what streams may borrow beyond their first credit
