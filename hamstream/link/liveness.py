"""How long a session's peer may be quiet: before it is asked for a sign of life, and for good."""

from __future__ import annotations

from hamstream.link.congestion import Congestion
from hamstream.link.options import DEFAULT_KEEPALIVE_SECONDS, Endpoint

# A keepalive and its ack take about 60 bytes. So far apart, they use a tenth of the slowest line.
_KEEPALIVE_SPACING_BYTES = 600
# The server's keepalive is later than the client's by time enough for the client to try twice.
_SERVER_LAG_TIMEOUTS = 2
_SERVER_LAG_SECONDS = 0.5
# With a shorter resume timeout, a healthy but idle link would expire between its keepalives.
_MIN_RESUME_SECONDS = 2 * DEFAULT_KEEPALIVE_SECONDS

# A peer that keeps talking and never finishes TLS must not hold a session for good. It gets a
# minute, and the time of several handshakes' bytes: one handshake takes 80 s at 300 baud.
_TLS_SECONDS = 60.0
_TLS_BYTES = 8000
_MAX_TLS_BYTES_SECONDS = 600.0


class Liveness:
    """The waits of one session."""

    def __init__(self, endpoint: Endpoint, *, is_server: bool, now: float) -> None:
        self._endpoint = endpoint
        self._is_server = is_server
        self._start_time = now
        self.byte_time = 0.0  # Of the present carrier.

    def keepalive(self, congestion: Congestion) -> float:
        """How long the peer may be quiet before it is asked for a sign of life."""
        wait = self._client_keepalive()
        if not self._is_server:
            return wait
        # The server waits longer, so that one exchange serves both ends.
        lag = _SERVER_LAG_TIMEOUTS * congestion.timeout + _SERVER_LAG_SECONDS
        return wait + min(wait, lag)

    def _client_keepalive(self) -> float:
        """The keepalive that was asked for, or longer on a line too slow for that."""
        return max(self._endpoint.options.keepalive, _KEEPALIVE_SPACING_BYTES * self.byte_time)

    def why_expired(
        self, congestion: Congestion, heard_time: float, now: float, *, established: bool
    ) -> str | None:
        """Say so if the peer has been silent, or in its TLS handshake, for too long."""
        options = self._endpoint.options
        # The resume timeout allows for the default keepalive. A longer one explains more silence,
        # which is not held against the peer.
        keepalive = self._client_keepalive()
        explained = max(0.0, keepalive - DEFAULT_KEEPALIVE_SECONDS)
        silence_limit = max(options.resume_timeout, _MIN_RESUME_SECONDS) + explained
        if now - heard_time > silence_limit:
            return f"nothing was heard from the far end for {silence_limit:g} s"
        if not established:
            sending_time = congestion.time_for(_TLS_BYTES)
            tls_limit = _TLS_SECONDS + min(_MAX_TLS_BYTES_SECONDS, sending_time)
            if now - self._start_time > tls_limit:
                return f"its handshake took more than {tls_limit:.0f} s"
        return None
