"""How long an end waits for a link, from what it knows of the line.

A line may be slow, which its settings tell; rationed, which a *pace* tells (see `rationing`); or
long. Nothing tells that until an answer has come, so a first contact is given the time of the
longest line that is at all likely. From then on the measured round trip takes its place.
"""

from __future__ import annotations

from hamstream.link.options import DEFAULT_KEEPALIVE_SECONDS, LinkOptions

# The wire protocol gives a carrier up after the keepalive and 9 s more, or four timeouts if that
# is longer. By then several probes have gone unanswered.
SILENCE_SECONDS = 9.0
SILENCE_TIMEOUTS = 4
# Before a link is up, the wait is what it would be with the default keepalive.
_LEAST_SECONDS = DEFAULT_KEEPALIVE_SECONDS + SILENCE_SECONDS
# A server waits that long for a hello, so this is the round trip of the longest line that works
# with the default settings. It is also as long as a person will wait to hear that nothing answers.
_FIRST_CONTACT_SECONDS = 2 * _LEAST_SECONDS + 1
# A long keepalive is how a user says that a line is longer still. It counts up to this.
_MAX_KEEPALIVE_SECONDS = 120.0
# Where a dial fails, the line's length does not matter. This allows for several more tries.
NO_CARRIER_SECONDS = 10.0
# On a very slow line every wait for a link lasts at least this long, enough for several hellos.
_SLOW_HANDSHAKE_BYTES = 1000
# An end that is out of air answers within about a pace. This allows for losing two such answers.
SILENCE_PACES = 3

# A server that lets another go first waits until that one's link would be up: for a welcome, and a
# probe and an ack each way. The bound keeps the cost small where a hello was merely lost.
_STAGGER_BYTES = 200
_STAGGER_SECONDS = 0.05
_MAX_STAGGER_SECONDS = 1.0


def hello_wait(options: LinkOptions, byte_time: float) -> float:
    """Return how long a hello may take to come, if a client is there."""
    by_keepalive = min(options.keepalive, _MAX_KEEPALIVE_SECONDS) + SILENCE_SECONDS
    return max(_LEAST_SECONDS, by_keepalive, _SLOW_HANDSHAKE_BYTES * byte_time) + options.pace


def first_answer_wait(options: LinkOptions, byte_time: float) -> float:
    """Return how long the answer to a greeting may take, on a line of unknown length."""
    return hello_wait(options, byte_time) + _FIRST_CONTACT_SECONDS - _LEAST_SECONDS


def answer_wait(timeout: float, byte_time: float, pace: float) -> float:
    """Return the same for a line on which one answer has been seen to take up to `timeout`."""
    by_line = max(_LEAST_SECONDS, SILENCE_TIMEOUTS * timeout, _SLOW_HANDSHAKE_BYTES * byte_time)
    return by_line + SILENCE_PACES * pace


def stagger_time(byte_time: float) -> float:
    """Return how long a server on a serial line may hold back its answer to a repeated hello."""
    return min(_MAX_STAGGER_SECONDS, _STAGGER_SECONDS + _STAGGER_BYTES * byte_time)
