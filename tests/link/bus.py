"""A client and two servers on one two-wire bus, on a fake clock."""

from random import Random

from hamstream.link import Carrier, Connection, Endpoint, SessionTable
from tests.link.lines import take_bytes
from tests.link.simulation import SERVICES, START_TIME, dispatch

_BYTES_PER_SECOND = 960
_TICK_BYTES = 4


class Bus:
    """What one end sends, the others hear. Bytes that are sent together reach all as junk.

    The client is first in `ends` and `logs`. Servers that are `deaf` do not hear each other, as on
    a four-wire bus.
    """

    def __init__(self, options, *, deaf=False, seed=0):
        self._random = Random(seed)
        self._deaf = deaf
        self.now = START_TIME
        carrier = Carrier(permanent=True, rate=_BYTES_PER_SECOND)
        self.ends = [Connection.client(Endpoint(options, SERVICES), carrier, self._new_id)]
        for _ in range(2):
            table = SessionTable(Endpoint(options, SERVICES), self._new_id)
            self.ends.append(Connection.server(table, carrier))
        self.logs = [[] for _ in self.ends]
        self._ports = [bytearray() for _ in self.ends]
        for end in self.ends:
            end.connect(self.now)

    def _new_id(self):
        return self._random.getrandbits(64)

    def run(self, seconds, until=lambda: False):
        """Run for so long, or until the condition holds. Returns whether it does."""
        end_time = self.now + seconds
        while self.now < end_time and not until():
            for end, port, log in zip(self.ends, self._ports, self.logs, strict=True):
                port.extend(b"".join(end.transmit(self.now)))
                dispatch(iter(end.next_event, None), accepted=[], log=log)
            self.now += _TICK_BYTES / _BYTES_PER_SECOND
            self._carry([take_bytes(port, _TICK_BYTES) for port in self._ports])
        return until()

    def _carry(self, sent):
        for number, end in enumerate(self.ends):
            audible = sent[:1] if self._deaf and number > 0 else sent[:number] + sent[number + 1 :]
            pieces = [piece for piece in audible if piece]
            is_sending_on_same_wires = sent[number] and not self._deaf
            if len(pieces) > 1 or (pieces and is_sending_on_same_wires):
                end.receive(self._random.randbytes(_TICK_BYTES), self.now)
            elif pieces:
                end.receive(pieces[0], self.now)
