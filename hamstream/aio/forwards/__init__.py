"""Forwards: what joins the streams of a link to sockets, devices and standard input.

A forward is one `--listen` or `--target`. A `--listen` is served by an `Entrance`, which opens
streams, and a `--target` by an `Exit`, where the far end's streams come out. A `Switchboard` holds
those of one end.

connections, splice   TCP and Unix sockets
datagrams             UDP
devices, ports        serial ports, real and virtual
timed_ports           the same, with a maximum age
stdio                 standard input and output
"""

from hamstream.aio.forwards.base import Forward, Hub
from hamstream.aio.forwards.switchboard import Switchboard

__all__ = ["Forward", "Hub", "Switchboard"]
