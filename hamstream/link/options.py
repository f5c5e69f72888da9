"""What a user can set about a link, the fixed limits, and the counters."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from math import inf
from typing import TYPE_CHECKING, NamedTuple

from hamstream.buffers import KIB, MIB
from hamstream.codes.hamming import check_r
from hamstream.errors import UsageError
from hamstream.frame.counts import Counts
from hamstream.link.air import MIN_HOURLY_BYTES, AirBudget, hourly_bytes, keepalive_pace

if TYPE_CHECKING:
    from ssl import SSLContext

# The range for the body of a frame. The least leaves room for data after a packet's longest head,
# and the most is the wire protocol's.
MIN_FRAME = 64
MAX_FRAME = 512 * KIB
# By the wire protocol, nothing is sent further than this past what the peer has acknowledged. It
# bounds the memory of both ends.
MAX_UNACKED_BYTES = 4 * MIB
# In bytes, by the wire protocol.
MAX_NAME = 32

# These bound what peers can make one end hold. Each stream may buffer its first credit of 64 KiB,
# so all of them together 256 MiB, and the spare credit.
MAX_LINKS = 256
MAX_STREAMS = 4096
SPARE_CREDIT = 64 * MIB

# The wire protocol's keepalive time, on which its other waits for silence are based.
DEFAULT_KEEPALIVE_SECONDS = 3.0
# An event loop's timers fire about this late. Pacing makes up for that much, and no more.
TIMER_LATENESS_SECONDS = 0.002

# The bounds on settings only catch mistakes, such as a wrong unit. LoRa's slowest settings carry a
# little over 20 bits a second, and the least duty cycle in its bands is 0.1%.
_MIN_LINE_RATE = 20
_MIN_DUTY_CYCLE = 0.0001
_DAY_SECONDS = 86400
_MAX_RESUME_SECONDS = 7 * _DAY_SECONDS
_MIN_KEEPALIVE_SECONDS = 0.1
# How much of a wrong value an error message repeats.
MAX_QUOTED = 40


class ProtocolError(Exception):
    """The peer sent something that passed its check and makes no sense."""


@dataclass(frozen=True)
class LinkOptions:
    """The settings of one end.

    `r` is None to follow the error rate. `tls` is the context for this end's role. `line_rate` is
    in bits a second, at 8 to a byte, and `escape` holds byte values. `duty_cycle` is a share.
    """

    r: int | None = None
    extended: bool = True
    max_frame: int = MAX_FRAME
    resume_timeout: float = 120.0
    tls: SSLContext | None = None
    half_duplex: bool = False
    line_rate: float | None = None
    escape: frozenset[int] = frozenset()
    keepalive: float = DEFAULT_KEEPALIVE_SECONDS
    compress: bool = False
    duty_cycle: float | None = None

    def __post_init__(self) -> None:
        if self.r is not None:
            check_r(self.r)
        if not MIN_FRAME <= self.max_frame <= MAX_FRAME:
            raise UsageError(
                f"the largest frame must be between {MIN_FRAME} and {MAX_FRAME} bytes, not "
                f"{self.max_frame}"
            )
        if not 0 < self.resume_timeout <= _MAX_RESUME_SECONDS:
            raise UsageError(
                f"the resume timeout must be above 0 and at most a week, not {self.resume_timeout}"
            )
        if self.line_rate is not None and not self.line_rate >= _MIN_LINE_RATE:
            raise UsageError(
                f"the line rate must be at least {_MIN_LINE_RATE} bits a second, not "
                f"{self.line_rate:g}"
            )
        if not _MIN_KEEPALIVE_SECONDS <= self.keepalive <= _DAY_SECONDS:
            raise UsageError(
                f"the keepalive time must be between 0.1 s and a day, not {self.keepalive:g} s"
            )
        if self.duty_cycle is not None:
            _check_duty_cycle(self.duty_cycle, self.line_rate)

    @property
    def air_share(self) -> float | None:
        """The duty cycle, unless there is none or it is the whole."""
        return None if self.duty_cycle == 1 else self.duty_cycle

    @property
    def pace(self) -> int:
        """The seconds between keepalives that the duty cycle can afford; 0 without one."""
        if not self.air_share or not self.line_rate:
            return 0
        return keepalive_pace(self.air_share, self.line_rate)


def _check_duty_cycle(share: float, line_rate: float | None) -> None:
    if not _MIN_DUTY_CYCLE <= share <= 1:
        raise UsageError(
            f"the duty cycle must be between {_MIN_DUTY_CYCLE:.2%} and 100%, not {100 * share:g}%"
        )
    if line_rate is None:
        raise UsageError("--duty-cycle needs --line-rate, the radio's air rate, to count air time")
    size = hourly_bytes(share, line_rate)
    if size < MIN_HOURLY_BYTES:
        raise UsageError(
            f"a duty cycle of {100 * share:g}% at {line_rate:g} bits a second is {size:.0f} bytes "
            f"an hour, and a link needs {MIN_HOURLY_BYTES:,}"
        )


class Carrier(NamedTuple):
    """What is known of the socket or port under a link."""

    permanent: bool = False  # As a serial line is: it cannot be hung up and dialled again.
    rate: float = inf  # Bytes a second, by its baud rate. Some ports ignore that, so it is a hint.

    def byte_time(self, options: LinkOptions) -> float:
        """The seconds that a byte is expected to take; 0 if nothing is known."""
        rate = self.rate
        if options.line_rate:
            rate = min(rate, options.line_rate / 8)
        return 1 / rate


def check_name(name: str) -> str:
    """Return `name` if it can be a service's name, which may be empty."""
    if not re.fullmatch(rf"[A-Za-z0-9_.-]{{0,{MAX_NAME}}}", name):
        raise UsageError(
            f"{name[:MAX_QUOTED]!r} is not a name: "
            f"use up to {MAX_NAME} letters, digits, '.', '_' and '-'"
        )
    return name


@dataclass(frozen=True)
class Service:
    """What a stream asks for at the far end."""

    name: str = ""
    datagrams: bool = False
    # The seconds after which a message is dropped. It is this end's own setting, and so no part of
    # what the far end is asked for.
    max_age: float | None = field(default=None, compare=False)

    def __str__(self) -> str:
        kind = "udp service" if self.datagrams else "service"
        return f"{kind} {self.name!r}" if self.name else f"{kind} without a name"


@dataclass
class ServiceCounters:
    """Totals over the streams of one service."""

    streams_opened: int = 0
    streams_reset: int = 0
    bytes_sent: int = 0
    bytes_received: int = 0
    dropped_datagrams: int = 0
    dropped_messages: int = 0


class Counters(Counts):
    """Totals over all links of one end. `bytes_*` are the applications', `wire_*` the line's."""

    NAMES = (
        "corrected_bits",
        "double_errors",
        "rebuilt_rows",
        "uncorrectable_frames",
        "retransmits",
        "resyncs",
        "frames_sent",
        "frames_received",
        "bytes_sent",
        "bytes_received",
        "wire_bytes_sent",
        "wire_bytes_received",
        "streams_opened",
        "streams_reset",
        "resumes",
        "dropped_datagrams",
        "dropped_messages",
        "datagrams_sent",
        "datagrams_received",
        "acks_sent",
        "bytes_before_compression",
        "bytes_after_compression",
    )

    def __init__(self) -> None:
        super().__init__()
        self.uncorrectable_frames = 0
        self.retransmits = 0
        self.resyncs = 0
        self.frames_sent = 0
        self.frames_received = 0
        self.bytes_sent = 0
        self.bytes_received = 0
        self.wire_bytes_sent = 0
        self.wire_bytes_received = 0
        self.streams_opened = 0
        self.streams_reset = 0
        self.resumes = 0
        self.dropped_datagrams = 0
        self.dropped_messages = 0  # On the services that have a `max_age`.
        self.datagrams_sent = 0
        self.datagrams_received = 0
        self.acks_sent = 0  # Those in a frame of their own.
        self.bytes_before_compression = 0  # Of what this end sent compressed.
        self.bytes_after_compression = 0


class Endpoint:
    """What all links of one client or server share. `options` may be replaced while they run.

    `offered` holds the services for which the far end may open streams, and `used` those for
    which this end will.
    """

    def __init__(
        self, options: LinkOptions, offered: Iterable[Service] = (), used: Iterable[Service] = ()
    ) -> None:
        self.options = options
        # What a peer asks for finds the same service with this end's settings.
        self.offered = {service: service for service in offered}
        self.counters = Counters()
        self.air = AirBudget(options.air_share) if options.air_share else None
        services = [*self.offered, *used]
        self.services = {service.name: ServiceCounters() for service in services}
        self.has_max_age = any(service.max_age is not None for service in services)
        self.streams_open = 0
        self.spare_credit = SPARE_CREDIT  # What streams may still borrow beyond their first credit.
