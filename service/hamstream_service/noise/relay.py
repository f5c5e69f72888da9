"""A TCP relay: it listens on one port, and passes each connection to a target through its faults.

With no rules set it adds no fault of its own, and passes on every byte, end and reset as it came.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import count

from hamstream.aio import Address, Listener, listen
from hamstream_service.noise.connection import RelayedConnection
from hamstream_service.noise.pipe import RelayPipe
from hamstream_service.noise.pipeline import DIRECTIONS, Rule
from hamstream_service.noise.shared import Shared

# For a whole process. Each connection takes two sockets, and may hold data for both.
MAX_CONNECTIONS = 4096
COUNTERS = (
    "flipped_bits",
    "lost_bytes",
    "inserted_bytes",
    "repeated_bytes",
    "bytes_up",
    "bytes_down",
    "writes",
    "delayed_writes",
    "stalls",
    "resets",
    "cuts",
    "connections",
)


class Relay:
    """A listening port, its open connections, and the rules for each of their directions.

    A connection is dropped when its target cannot be reached, or when the relay is taken down. That
    is a reset, unless `drops_cleanly` is set.
    """

    def __init__(
        self, target: Address, seed: str, shared: Shared, *, drops_cleanly: bool = False
    ) -> None:
        self.target = target
        self.shared = shared
        self.drops_cleanly = drops_cleanly
        self.rules: Mapping[str, Sequence[Rule]] = dict.fromkeys(DIRECTIONS, ())
        self.counters = dict.fromkeys(COUNTERS, 0)
        self.connections: set[RelayedConnection] = set()
        self._seed = seed
        self._connection_numbers = count()
        self._listener: Listener | None = None

    @property
    def is_listening(self) -> bool:
        return self._listener is not None

    async def listen(self, address: Address) -> Address:
        """Start to listen, and return the address with its real port."""
        self._listener = await listen(address, self._new_client_protocol)
        return self._listener.address

    def _new_client_protocol(self) -> RelayPipe:
        # With its number in the seed, the nth connection gets the same damage in every run.
        seed = f"{self._seed} {next(self._connection_numbers)}"
        return RelayedConnection(self, seed).up

    def admit(self, connection: RelayedConnection) -> bool:
        """Count a new connection as open. If there are too many, log that and return False."""
        if self.shared.connections >= MAX_CONNECTIONS:
            text = f"connection from {connection.peer}: refused: {MAX_CONNECTIONS} are open"
            self.shared.log.warning(text)
            return False
        self.connections.add(connection)
        self.shared.connections += 1
        self.counters["connections"] += 1
        return True

    def release(self, connection: RelayedConnection) -> None:
        """Stop counting a connection as open, if it still is."""
        if connection in self.connections:
            self.connections.remove(connection)
            self.shared.connections -= 1

    def set_rules(self, rules: Mapping[str, Sequence[Rule]]) -> None:
        """Replace the rules of both directions, on open connections too."""
        self.rules = rules
        for connection in list(self.connections):
            connection.apply_rules()

    def stop_listening(self) -> None:
        if self._listener:
            self._listener.close()
            self._listener = None

    def drop_connections(self) -> None:
        for connection in list(self.connections):
            connection.drop()

    def close(self) -> None:
        """Refuse new connections and drop the open ones. It may listen again later."""
        self.stop_listening()
        self.drop_connections()
