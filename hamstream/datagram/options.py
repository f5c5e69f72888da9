"""What a user can set about datagrams, and what is counted for them."""

from __future__ import annotations

from dataclasses import dataclass

from hamstream.errors import UsageError

# A generous bound: nine packets for each datagram. It catches a percentage given as a share.
_MAX_REDUNDANCY = 8
# An event loop's timers are no finer than this.
_MIN_GROUP_SECONDS = 0.001
# A receiver holds a group's rows for one second, and the parity must arrive well within that.
_MAX_GROUP_SECONDS = 0.5


@dataclass(frozen=True)
class DatagramOptions:
    """How much parity a sender adds, and how soon."""

    # Parity packets for each datagram. None follows the reported loss, up to `max_redundancy`.
    redundancy: float | None = None
    max_redundancy: float = 2.0
    # The seconds from a group's first datagram to its parity, unless it fills sooner.
    group_time: float = 0.01

    def __post_init__(self) -> None:
        for share in (self.redundancy or 0, self.max_redundancy):
            if not 0 <= share <= _MAX_REDUNDANCY:
                raise UsageError(f"redundancy must be between 0% and 800%, not {100 * share:g}%")
        if not _MIN_GROUP_SECONDS <= self.group_time <= _MAX_GROUP_SECONDS:
            raise UsageError(
                f"the group time must be between 1 ms and 500 ms, not {self.group_time:g} s"
            )


@dataclass
class DatagramCounters:
    """Running totals for one proxy, under the names by which it reports them."""

    datagrams_sent: int = 0
    datagrams_received: int = 0
    parity_sent: int = 0
    rebuilt_rows: int = 0  # Datagrams rebuilt from parity.
    uncorrectable_frames: int = 0  # Groups known to have lost more than their parity.
    bad_packets: int = 0  # Damaged, or not ours.
    duplicate_packets: int = 0
    late_packets: int = 0
    oversize_datagrams: int = 0
    refused_packets: int = 0  # From an address not allowed, or past the limit on senders.
    bytes_sent: int = 0
    bytes_received: int = 0
    wire_bytes_sent: int = 0
    wire_bytes_received: int = 0
