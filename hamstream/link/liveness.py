"""How long a session's peer may be quiet: before it is asked for a sign of life, and for good."""

from __future__ import annotations

from hamstream.link.congestion import Congestion
from hamstream.link.options import DEFAULT_KEEPALIVE_SECONDS, Endpoint
from hamstream.link.waits import SILENCE_PACES, SILENCE_TIMEOUTS, first_answer_wait
from hamstream.link.wire.greetings import Extension, release_of

# A keepalive and its ack take about 60 bytes. So far apart, they use a tenth of the slowest line.
_KEEPALIVE_SPACING_BYTES = 600
# A peer that knows nothing of paces soon gives a session up, so it hears from this end as often as
# the duty cycle allows: at this part of a pace, keepalives take about two thirds of the share.
OLD_PEER_PACES = 1 / 4
# The server's keepalive is later than the client's by time enough for the client to try twice.
_SERVER_LAG_TIMEOUTS = 2
_SERVER_LAG_SECONDS = 0.5
# With a shorter resume timeout, a healthy but idle link would expire between its keepalives.
_MIN_RESUME_SECONDS = 2 * DEFAULT_KEEPALIVE_SECONDS
# However short the resume timeout, a slow line gets the time to lose a few frames and their probes.
_RESUME_BYTES = 3000

# A peer that keeps talking and never finishes TLS must not hold a session for good. It gets a
# minute, and the time of several handshakes' bytes: one handshake takes a minute at 300 baud.
_TLS_SECONDS = 60.0
_TLS_BYTES = 8000
_TLS_TIMEOUTS = 10  # In turns, one handshake takes up to six round trips.
# The peer can make the line seem as slow as it likes, so what is measured counts only up to this.
_MAX_MEASURED_TLS_SECONDS = 600.0
# An end that is out of air earns one handshake's bytes in about half as many paces.
_TLS_PACES = 60


class Liveness:
    """The waits of one session."""

    def __init__(self, endpoint: Endpoint, *, is_server: bool, now: float) -> None:
        self._endpoint = endpoint
        self._is_server = is_server
        self._start_time = now
        self.byte_time = 0.0  # Of the present carrier.
        self.peer_release = "1.0"
        self._peer_pace = 0

    def note_peer(self, extension: Extension | None) -> None:
        """Go by what the peer's greeting said."""
        self.peer_release = release_of(extension)
        if extension:
            self._peer_pace = extension.pace

    @property
    def peer_knows_pace(self) -> bool:
        return self.peer_release not in ("1.0", "1.1")

    @property
    def pace(self) -> int:
        """The time between keepalives that both ends' duty cycles can afford; 0 without any."""
        return max(self._endpoint.options.pace, self._peer_pace)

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
        by_line_rate = _KEEPALIVE_SPACING_BYTES * self.byte_time
        by_air = self.pace if self.peer_knows_pace else OLD_PEER_PACES * self.pace
        return max(self._endpoint.options.keepalive, by_line_rate, by_air)

    def resume_limit(self, congestion: Congestion) -> float:
        """How long the peer may be silent before the session ends."""
        # The resume timeout allows for the default keepalive. A longer one explains more silence,
        # as does a lack of air, and that is not held against the peer.
        keepalive = self._client_keepalive()
        explained = max(0.0, keepalive - DEFAULT_KEEPALIVE_SECONDS)
        asked_for = max(self._endpoint.options.resume_timeout, _MIN_RESUME_SECONDS) + explained
        retries_time = max(SILENCE_TIMEOUTS * congestion.timeout, _RESUME_BYTES * self.byte_time)
        return max(asked_for, keepalive + retries_time) + SILENCE_PACES * self.pace

    def _tls_limit(self, congestion: Congestion) -> float:
        measured = max(congestion.time_for(_TLS_BYTES), _TLS_TIMEOUTS * congestion.timeout)
        sending_time = max(min(measured, _MAX_MEASURED_TLS_SECONDS), _TLS_BYTES * self.byte_time)
        # Until a packet has come nothing is measured, and the line may be as long as any.
        least = max(_TLS_SECONDS, first_answer_wait(self._endpoint.options, self.byte_time))
        return least + sending_time + _TLS_PACES * self.pace

    def why_expired(
        self, congestion: Congestion, heard_time: float, now: float, *, established: bool
    ) -> str | None:
        """Say so if the peer has been silent, or in its TLS handshake, for too long."""
        silence_limit = self.resume_limit(congestion)
        if now - heard_time > silence_limit:
            return f"nothing was heard from the far end for {silence_limit:.0f} s"
        if not established:
            tls_limit = self._tls_limit(congestion)
            if now - self._start_time > tls_limit:
                return f"its handshake took more than {tls_limit:.0f} s"
        return None
