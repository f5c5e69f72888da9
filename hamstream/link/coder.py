"""Turns a session's packets into frames, each in the code that suits it and the line.

`tuning` knows what is best for a given error rate. This module decides which rate to go by. Data
goes by what the peer reports. A *control packet* has no data: an ack, a probe or a close. It
is short, so parity costs it little, and it must get through even when the reports no longer do.
"""

from __future__ import annotations

from math import inf

from hamstream.frame.meter import Meter
from hamstream.link.options import Endpoint
from hamstream.link.recovery import Sender
from hamstream.link.tuning import Choice, Plan, best_code, byte_to_rate, rate_to_byte
from hamstream.link.wire.framing import Chunk, body_size, capacity, encode_frame

# How long short writes go by an old plan, which saves each of them the time of making one.
_PLAN_SECONDS = 0.05

# What control packets are coded for once two probes have gone unanswered. It is about 3e-2, the
# worst bit error rate at which a link is of use. Without it, a simulated link was half as long
# again in recovering from a sudden storm.
_WORST_BER = 2**-5
# Above this bit error rate even a short frame is often lost, and a timeout costs more than copies.
_STORM_BER = 0.015
_STORM_COPIES = 3

# On a quick, clean line a middling body takes a code with few rows, since each row takes longer to
# encode than the extra parity takes to send. A smaller body cannot have many rows, and for a
# larger one the parity would begin to count.
_QUICK_R = 4
_QUICK_BODY_SIZES = range(33, 1024)


class FrameCoder:
    """Encodes the frames of one session. `products` says that the peer decodes product codes."""

    def __init__(self, endpoint: Endpoint, sender: Sender, *, salt: int, products: bool) -> None:
        self._endpoint = endpoint
        self._sender = sender
        self._salt = salt
        self._products = products
        self.usual_payload_size = 0  # By the plan.
        self.max_payload_size = 0  # By the options.
        self.plan_expiry_time = -inf  # When `update_sizes` is next due.

    def plan(self) -> Plan:
        """Return the code and the size for frames of bulk data, as the line is now."""
        options = self._endpoint.options
        sender = self._sender
        choice = Choice(options.r, options.extended, self._products)
        return sender.tuner.plan(choice, sender.congestion.frame_limit, options.max_frame)

    def update_sizes(self, now: float) -> None:
        self.usual_payload_size = capacity(self.plan().body_size)
        self.max_payload_size = capacity(self._endpoint.options.max_frame)
        self.plan_expiry_time = now + _PLAN_SECONDS

    def encode(self, pieces: list[Chunk], ber: float) -> tuple[bytes, float]:
        """Return a frame for this bit error rate, and its chance of getting through."""
        options = self._endpoint.options
        size = body_size(sum(map(len, pieces)))
        r = options.r
        if r is None and not ber and size in _QUICK_BODY_SIZES and self._sender.is_quick():
            r = _QUICK_R
        code, chance = best_code(Choice(r, options.extended, self._products), ber, size)
        return encode_frame(code, pieces, size, self._salt), chance

    def control_ber(self, incoming_errors: Meter) -> float:
        """Return the bit error rate to encode a control packet for."""
        reported = self._sender.tuner.ber
        if self._sender.unanswered_probes > 1:
            return max(reported, _WORST_BER)
        if incoming_errors.events:
            # Noise seldom keeps to one direction. Rounded as a report is, the rate hits the cache.
            return max(reported, byte_to_rate(rate_to_byte(incoming_errors.rate)))
        return reported

    def control_copies(self, incoming_errors: Meter) -> int:
        """Return how many times to send an ack or a probe."""
        ber = max(incoming_errors.rate, self._sender.tuner.ber)
        return _STORM_COPIES if ber > _STORM_BER else 1
