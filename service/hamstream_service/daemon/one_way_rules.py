"""Which flags and forwards have a meaning with `--one-way`, and why the others have none."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from hamstream.aio import Forward
from hamstream.errors import UsageError

# Each key that is refused, with the rest of the message.
_REFUSED = {
    "key_file": (
        "TLS begins with a handshake, which needs a way back. Encrypt and sign the data before it "
        "is sent, with age or gpg for instance"
    ),
    "udp": "the link is a serial port or a socket. To carry datagrams, use udp:HOST:PORT forwards",
    "half_duplex": "only one end ever sends, so there are no turns to take",
    "compress": "the ends cannot agree on it. Compress the data before it is sent",
    "resume_timeout": "nothing can be sent again, so a stream cannot resume",
    "max_redundancy": "the parity is fixed, by --redundancy",
    "group_time": "parity follows a full group, or a second's pause",
}
# Frames describe themselves, so a listener needs none of these. It lets them pass, so that one set
# of flags can serve both ends.
_FOR_THE_SENDER = ("r", "code", "redundancy", "max_frame", "line_rate", "duty_cycle", "keepalive")
_ONLY_ONE_WAY_TARGETS = ("pty", "stdio")


class Forwards(NamedTuple):
    """The `--listen` and `--target` values of one end."""

    listens: tuple[Forward, ...]
    targets: tuple[Forward, ...]


def check_keys(values: Mapping[str, object], flag: Callable[[str], str]) -> None:
    """Raise UsageError for a setting that cannot be had one way. `flag` spells a key."""
    for key, why in _REFUSED.items():
        if values.get(key, False) is not False:
            raise UsageError(f"{flag(key)} cannot be used with --one-way: {why}")


def ignored_by_a_listener(values: Mapping[str, object]) -> list[str]:
    return [key for key in _FOR_THE_SENDER if key in values]


def one_way_forwards(given: Forwards, *, is_server: bool) -> Forwards:
    """Return only listens for a client, and only targets for a server."""
    if not is_server:
        if given.targets:
            raise UsageError(
                "with --one-way the client only sends, so it has no --target: give it --listen, "
                "and the server --target"
            )
        return given
    # An ordinary server takes these two under --listen, and they can only be meant as outputs.
    for forward in given.listens:
        if forward.address.kind not in _ONLY_ONE_WAY_TARGETS:
            raise UsageError(
                f"with --one-way the server cannot send, so it has no --listen {forward}: give it "
                "--target, and the client --listen"
            )
    targets = given.targets + given.listens
    if sum(target.address.kind == "stdio" for target in targets) > 1:
        raise UsageError("stdio is given twice, and only one service can have it")
    return Forwards(listens=(), targets=targets)


def check_ordinary_targets(targets: Sequence[Forward]) -> None:
    for target in targets:
        if target.address.kind in _ONLY_ONE_WAY_TARGETS:
            raise UsageError(
                f"--target: {str(target.address)!r} cannot be used here, but only by a server with "
                "--one-way: give it as --listen"
            )
