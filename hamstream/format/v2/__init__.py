"""Format 2: each row lies in two frames, which reach across a whole group of up to a GiB or so."""

from hamstream.format.v2.decoder import Decoder
from hamstream.format.v2.encoder import PartEncoder, encoder_for
from hamstream.format.v2.header import Identity, Settings, choose_settings, parse_head

__all__ = [
    "Decoder",
    "Identity",
    "PartEncoder",
    "Settings",
    "choose_settings",
    "encoder_for",
    "parse_head",
]
