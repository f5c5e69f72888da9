"""A line with no way back, as state machines without I/O. Internal.

Nothing can be asked for again, and nothing agreed first. So every frame stands alone, in a code
that corrects flipped bits, and Reed-Solomon parity across frames rebuilds those that drop out.
docs/one-way.md specifies the bytes. The terms, beyond those of `hamstream.link`:

sender      the end that only writes. A *listener* only reads, and may start at any time
origin      the random number that names one run of one sender
row         what a data frame carries: records. Rows are numbered from 0
group       consecutive rows that share parity frames
floor       the first row for which parity may still come. One that is missing below it is lost
record      part of a row: some bytes of a stream, a message or part of one, or a roll call
connection  a stream that is whole or reset. A *feed* is a port's stream, which has no start
message     a datagram, or what a port with a `max_age` says between two pauses
roll call   the list of open streams, by which a listener learns of an end that it missed

The modules. Each imports only those that are listed after it:

model                 the chance that a stream is lost, for `plan`
sender, receiver      the two ends: the only parts that a carrier talks to
outgoing              the sender's streams, made into rows
incoming, outlets     one origin's records, made into streams; the streams of a listener
groups, window        parity for rows; rows put in order and rebuilt
wire                  the bytes themselves
options               settings, and the code and parity that follow from them; counters
"""

from hamstream.oneway.model import LossyLine, StreamForecast, forecast
from hamstream.oneway.options import (
    DEFAULT_FRAME,
    DEFAULT_REDUNDANCY,
    OneWayCounters,
    OneWayOptions,
)
from hamstream.oneway.outlets import Outlets
from hamstream.oneway.receiver import OneWayReceiver, Tap
from hamstream.oneway.sender import OneWaySender

__all__ = [
    "DEFAULT_FRAME",
    "DEFAULT_REDUNDANCY",
    "LossyLine",
    "OneWayCounters",
    "OneWayOptions",
    "OneWayReceiver",
    "OneWaySender",
    "Outlets",
    "StreamForecast",
    "Tap",
    "forecast",
]
