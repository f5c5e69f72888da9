"""Forwards: what joins the streams of a link to sockets, devices and standard input.

Each kind of address has an `Entrance`, which opens streams, and most have an `Exit`, where the
far end's streams come out. A `Switchboard` holds those of one end.
"""

from hamstream.aio.forwards.base import Forward, Hub
from hamstream.aio.forwards.switchboard import Switchboard

__all__ = ["Forward", "Hub", "Switchboard"]
