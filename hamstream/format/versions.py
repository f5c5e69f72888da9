"""The one place that knows which versions of the format there are."""

from __future__ import annotations

from hamstream.errors import FormatError
from hamstream.format import v1
from hamstream.format.heads import HEAD_SIZE, is_newer, newer, read_head
from hamstream.format.interface import Decoder, Emit, Encoder, Head, Identity, PartEncoder, Settings
from hamstream.source import Source


def choose_settings(
    r: int = 7, extended: bool = True, sector: int = 4096, burst: int | None = None
) -> Settings:
    return v1.choose_settings(r, extended, sector, burst)


def parse_head(descriptor: bytes) -> Head:
    """Raises FormatError for a sound descriptor that cannot be honoured."""
    if is_newer(descriptor):
        raise newer(descriptor)
    return v1.parse_head(descriptor)


def head_or_none(descriptor: bytes | None) -> Head | None:
    """For a head that may be only data, and so is never an error."""
    try:
        return parse_head(descriptor) if descriptor else None
    except FormatError:
        return None


def first_identity(source: Source) -> Identity | None:
    """What the first head says, on its word alone: quick, and good only for a hint."""
    head = head_or_none(read_head(source.peek(0, HEAD_SIZE)))
    return head.identity if head else None


def encoder_for(identity: Identity, emit: Emit) -> Encoder:
    assert isinstance(identity, v1.Identity)
    return v1.Encoder(identity, emit)


def part_encoder_for(identity: Identity) -> PartEncoder:
    assert isinstance(identity, v1.Identity)
    return v1.PartEncoder(identity)


def decoder_for(
    identity: Identity, source: Source, origin: int, original: Source | None, lasting: bool
) -> Decoder:
    """`origin` is where the container starts. `lasting` spends memory on `Segment.lasting`."""
    assert isinstance(identity, v1.Identity)
    return v1.Decoder(identity, source, origin, original, lasting)
