"""Bytes to rows and back, with no I/O. Internal. docs/file-format.md specifies the bytes.

Each version of the format has a folder, and is reached only through the names in `interface`.
A *wrapped file* holds data and parity together. A *sidecar* holds the parity alone, for an
*original* that lies beside it. Either is a *container*.
"""

from hamstream.format.heads import MAX_SIZE
from hamstream.format.interface import (
    Decoder,
    Encoder,
    Identity,
    Piece,
    Sample,
    Segment,
    Settings,
    Stamp,
    Store,
    Summary,
    feed,
    placed,
)
from hamstream.format.reader import Reader
from hamstream.format.versions import choose_settings, encoder_for, first_identity, part_encoder_for

__all__ = [
    "MAX_SIZE",
    "Decoder",
    "Encoder",
    "Identity",
    "Piece",
    "Reader",
    "Sample",
    "Segment",
    "Settings",
    "Stamp",
    "Store",
    "Summary",
    "choose_settings",
    "encoder_for",
    "feed",
    "first_identity",
    "part_encoder_for",
    "placed",
]
