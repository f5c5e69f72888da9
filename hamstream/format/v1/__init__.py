"""Format 1: each row lies in one frame, and frames are interleaved within stripes."""

from hamstream.format.v1.decoder import Decoder
from hamstream.format.v1.encoder import Encoder, PartEncoder
from hamstream.format.v1.header import Identity, Settings, choose_settings, parse_head

__all__ = [
    "Decoder",
    "Encoder",
    "Identity",
    "PartEncoder",
    "Settings",
    "choose_settings",
    "parse_head",
]
