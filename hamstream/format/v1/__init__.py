"""Format 1: each row lies in one frame, and frames are interleaved within stripes.

docs/file-format-1.md specifies the bytes.

    layout    where everything lies in a stripe
    header    the settings, and the descriptor that each head repeats
    buffer    a stripe's rows in memory, their parity and their checks
    encoder   cuts the data into stripes
    decoder   reads stripe after stripe, with the help of the rest:
    locate    finds each stripe by its heads
    window    holds the part of the input that a stripe lies in
    stripe    checks one stripe, and gathers its rows if it is damaged
    align     finds rows that have moved
    repair    corrects the rows, frame by frame
"""

from hamstream.format.v1.decoder import V1Decoder
from hamstream.format.v1.encoder import V1Encoder, V1PartEncoder
from hamstream.format.v1.header import V1Identity, V1Settings, choose_settings, parse_head

__all__ = [
    "V1Decoder",
    "V1Encoder",
    "V1Identity",
    "V1PartEncoder",
    "V1Settings",
    "choose_settings",
    "parse_head",
]
