"""The one place that knows which versions of the format there are.

Format 1 is imported only where it is met, since most runs never do and it takes time to load.
"""

from __future__ import annotations

from collections.abc import Callable

from hamstream.errors import FormatError, UsageError
from hamstream.format import v2
from hamstream.format.heads import HEAD_SIZE, is_newer, newer, read_head, version_of
from hamstream.format.interface import (
    Decoder,
    Emit,
    Encoder,
    Head,
    Identity,
    PartEncoder,
    Settings,
    Store,
)
from hamstream.source import Scratch, Source

_FORMAT_1 = 1
_FORMAT_2 = 2


def choose_settings(
    r: int | None = None,
    *,
    extended: bool = True,
    sector: int | None = None,
    burst: int | None = None,
    redundancy: float | None = None,
    version: int | None = None,
) -> Settings:
    """Format 2, unless something is asked for that only format 1 has."""
    if version not in (None, _FORMAT_1, _FORMAT_2) or isinstance(version, bool):
        raise UsageError(f"the format must be 1 or 2, not {version!r}")
    format_1_options = {"r": r, "sector": sector, "burst": burst}
    given = {name: value for name, value in format_1_options.items() if value is not None}
    if version == _FORMAT_1 or given or not extended:
        if redundancy is not None or version == _FORMAT_2:
            raise UsageError(
                "-r, --code hamming, --sector and --burst belong to format 1, and --redundancy to "
                "format 2: choose one or the other"
            )
        from hamstream.format import v1

        return v1.choose_settings(extended=extended, **given)
    return v2.V2Settings() if redundancy is None else v2.choose_settings(redundancy)


def parse_head(descriptor: bytes) -> Head:
    """Raises FormatError for an intact descriptor that cannot be honoured."""
    if is_newer(descriptor):
        raise newer(descriptor)
    if version_of(descriptor) == _FORMAT_2:
        return v2.parse_head(descriptor)
    from hamstream.format import v1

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


def encoder_for(identity: Identity, emit: Emit, store: Store | None = None) -> Encoder:
    """`store` is the output that `emit` writes to. The encoder may use it instead."""
    if isinstance(identity, v2.V2Identity):
        return v2.encoder_for(identity, emit, store)
    from hamstream.format import v1

    assert isinstance(identity, v1.V1Identity)
    return v1.V1Encoder(identity, emit)


def part_encoder_for(identity: Identity) -> PartEncoder:
    if isinstance(identity, v2.V2Identity):
        return v2.V2PartEncoder(identity)
    from hamstream.format import v1

    assert isinstance(identity, v1.V1Identity)
    return v1.V1PartEncoder(identity)


def decoder_for(
    identity: Identity,
    source: Source,
    origin: int,
    original: Source | None,
    scratch: Callable[[], Scratch],
    *,
    lasting: bool,
) -> Decoder:
    """`origin` is where the container starts. `lasting` may spend memory on `Segment.lasting`."""
    if isinstance(identity, v2.V2Identity):
        return v2.V2Decoder(identity, source, origin, original, scratch)
    from hamstream.format import v1

    assert isinstance(identity, v1.V1Identity)
    return v1.V1Decoder(identity, source, origin, original, lasting=lasting)
