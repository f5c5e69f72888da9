"""The life of one relayed connection: it is accepted, it dials the target, and it closes.

It closes in one of three ways:

- `close_when_written`, when both directions have ended by themselves.
- `close_after_delivery`, when a reset or a cut comes out of a pipeline, and the data before it must
  still arrive.
- `close`, at once. The other two lead here in the end, and only this frees the connection's place
  in the relay.

From the start of any of them the connection is *over*, and nothing more is passed on.
"""

from __future__ import annotations

import asyncio
from collections.abc import Mapping, Sequence
from time import monotonic
from typing import Protocol

from hamstream.aio import Address, describe, dial, name_of
from hamstream_service.noise import delivery
from hamstream_service.noise.pipe import RelayPipe
from hamstream_service.noise.pipeline import Rule
from hamstream_service.noise.shared import Shared
from hamstream_service.noise.timers import call_later


class ConnectionOwner(Protocol):
    """What a connection needs of its relay. `Relay` describes each member."""

    target: Address
    rules: Mapping[str, Sequence[Rule]]
    counters: dict[str, int]
    shared: Shared
    drops_cleanly: bool

    def admit(self, connection: RelayedConnection) -> bool: ...
    def release(self, connection: RelayedConnection) -> None: ...


class RelayedConnection:
    """A client's socket and a socket to the target, joined by a pipe in each direction."""

    def __init__(self, relay: ConnectionOwner, seed: str) -> None:
        self._relay = relay
        self.peer = ""  # The client's address.
        self.is_over = False
        self.up = self._make_pipe("up", seed)
        self.down = self._make_pipe("down", seed)
        self.up.other = self.down
        self.down.other = self.up
        self._accepted_at = monotonic()
        self._dial_timer: asyncio.TimerHandle | None = None
        self._dial_task: asyncio.Task[None] | None = None
        self._delivery_wait: delivery.DeliveryWait | None = None

    def _make_pipe(self, direction: str, seed: str) -> RelayPipe:
        return RelayPipe(
            self,
            direction,
            seed=f"{seed} {direction}",
            counters=self._relay.counters,
            shared=self._relay.shared,
        )

    def on_accepted(self, transport: asyncio.Transport) -> None:
        """Start to relay for the client on this socket, if the relay has room for it."""
        self.peer = name_of(transport.get_extra_info("peername"))
        if self._relay.admit(self):
            self.apply_rules()
        else:
            self.close(reset=True)

    def facts(self) -> dict[str, object]:
        """Return what `hamstream admin links` shows of it."""
        return {
            "peer": self.peer,
            "state": "up",
            "bytes_up": self.up.bytes_passed,
            "bytes_down": self.down.bytes_passed,
        }

    def apply_rules(self) -> None:
        """Take on the relay's present rules, and pass on whatever that frees."""
        if self.is_over:
            return
        self.up.pipeline.configure(self._relay.rules["up"], monotonic())
        self.down.pipeline.configure(self._relay.rules["down"], monotonic())
        self._dial_when_due()
        self.pump()

    def pump(self) -> None:
        """Pass on what is due, in both directions."""
        self.up.pump()
        self.down.pump()

    def _dial_when_due(self) -> None:
        self._cancel_dial_timer()
        delay = max(self.up.pipeline.dial_delay, self.down.pipeline.dial_delay)
        seconds_left = self._accepted_at + delay - monotonic()
        if self._dial_task:
            return
        if seconds_left > 0:
            self._dial_timer = call_later(seconds_left, self._dial_when_due)
        else:
            self._dial_task = asyncio.create_task(self._dial())

    def _cancel_dial_timer(self) -> None:
        if self._dial_timer:
            self._dial_timer.cancel()
            self._dial_timer = None

    async def _dial(self) -> None:
        try:
            await dial(self._relay.target, lambda: self.down)
        except OSError as error:
            text = f"target {self._relay.target}: {describe(error)}"
            self._relay.shared.log.warning(text)
            self.drop()

    def drop(self) -> None:
        """Give the connection up, with a reset or a clean end as its relay prefers."""
        self.close(reset=not self._relay.drops_cleanly)

    def close_when_written(self) -> None:
        """Close both sockets cleanly. A slow reader may take as long as it likes."""
        self.is_over = True
        self.up.close_when_written()
        self.down.close_when_written()

    def close_after_delivery(self, receiver: RelayPipe, *, reset: bool) -> None:
        """Close both sockets, once all that was written to that of `receiver` has arrived."""
        self.is_over = True
        self._cancel_dial_timer()
        self.up.start_discarding(send_eof=not reset)
        self.down.start_discarding(send_eof=not reset)
        self._delivery_wait = delivery.DeliveryWait(
            receiver.count_undelivered,
            before_reset=reset,
            on_delivered=lambda: self.close(reset=reset),
            on_timeout=self._on_reader_timeout,
        )
        self._delivery_wait.poll()

    def _on_reader_timeout(self, undelivered: int) -> None:
        text = (
            f"connection from {self.peer}: its reader took nothing for "
            f"{delivery.READER_TIMEOUT:g} s, so {undelivered:,} bytes are dropped"
        )
        self._relay.shared.log.warning(text)
        self.close(reset=True)

    def close(self, *, reset: bool) -> None:
        """Close both sockets at once. It does no harm to call this again."""
        self.is_over = True
        self._cancel_dial_timer()
        if self._delivery_wait:
            self._delivery_wait.cancel()
        self._relay.release(self)
        self.up.close(reset=reset)
        self.down.close(reset=reset)
