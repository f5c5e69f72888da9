"""The descriptor: a stripe's parameters and digests, which each of its three heads repeats.

From the widest to the narrowest: settings are what a user chooses, an identity is what all the
stripes of one file share, a descriptor is one stripe's, and a head is one of its three copies.
"""

from __future__ import annotations

import struct
from math import expm1, log1p
from typing import NamedTuple

from hamstream.buffers import MIB, ceiling
from hamstream.codes.hamming import MAX_R, MIN_R, check_r
from hamstream.errors import UsageError
from hamstream.format.heads import MAX_SIZE, body_of, impossible, make_head
from hamstream.format.interface import Stamp, Summary
from hamstream.format.v1.layout import (
    COPIES,
    LAST_COPY,
    MAX_SECTOR,
    MIN_SECTOR,
    StripeCount,
    StripeGeometry,
    StripeShape,
    count_stripes,
    geometry_of,
    stored_size,
)
from hamstream.frame.model import loss_with_checks
from hamstream.modes import PERMISSION_BITS

VERSION = 1

_BODY = struct.Struct("<BBBBIQIIQHq16sQ")
_SALT_MASK = 0xFFFFFFFF

# The bits of the field `kind`.
_EXTENDED = 1
_SIDECAR = 2
_LAST = 4
_HAS_SIZE = 8
_HAS_STAMP = 16
_ALL_KINDS = _EXTENDED | _SIDECAR | _LAST | _HAS_SIZE | _HAS_STAMP

# With the default code this holds over 1 MiB of parity, and so survives a hole of 1 MiB.
_USUAL_STRIPE = 18 * MIB
# A certain loss would have no logarithm. This is about the nearest to 1 that a float can tell.
_ALL_BUT_CERTAIN = 1 - 1e-15


class V1Settings(NamedTuple):
    """The code, the size of a row, and how many frames are interleaved."""

    r: int
    extended: bool
    sector: int
    frames: int  # In a full stripe.

    def shape(self, *, sidecar: bool = False) -> StripeShape:
        return StripeShape(self.r, self.extended, self.sector, self.frames, sidecar=sidecar)

    def identity(
        self,
        file_id: int,
        size: int | None,
        stamp: Stamp | None,
        *,
        sidecar: bool = False,
    ) -> V1Identity:
        return V1Identity(self.shape(sidecar=sidecar), file_id, size, stamp)


def choose_settings(
    r: int = 7,
    *,
    extended: bool = True,
    sector: int = 4096,
    burst: int | None = None,
) -> V1Settings:
    """Settings whose stripes are long enough to rebuild a hole of `burst` bytes."""
    check_r(r)
    is_in_range = isinstance(sector, int) and MIN_SECTOR <= sector <= MAX_SECTOR
    if not is_in_range or sector.bit_count() != 1:
        raise UsageError(f"the sector size must be a power of two from 512 to 65536, not {sector}")
    frame_size = sector * 2**r
    # With an odd number of frames, one frame's rows spread over the whole of a cache.
    frames = (_USUAL_STRIPE // frame_size) | 1
    usual = V1Settings(r, extended=bool(extended), sector=sector, frames=frames)
    return usual if burst is None else _lengthened_for(burst, usual)


def _lengthened_for(burst: int, usual: V1Settings) -> V1Settings:
    """The usual settings, with enough frames to have a parity row for each that a burst touches."""
    if not isinstance(burst, int) or burst <= 0:
        raise UsageError(f"the burst size must be above 0, not {burst}")
    touched_rows = ceiling(burst, usual.sector) + 1  # It may start in the middle of one.
    needed_frames = ceiling(touched_rows, usual.shape().redundancy)
    settings = usual._replace(frames=max(usual.frames, needed_frames))
    if not settings.shape().within_limits():
        raise UsageError(
            f"a burst of {burst:,} bytes needs a stripe past the limits (544 MiB, 40 MiB of parity,"
            " 262,144 rows): ask for a shorter burst, a smaller r or a larger sector"
        )
    return settings


class V1Identity(NamedTuple):
    """What every descriptor of one file repeats."""

    shape: StripeShape
    file_id: int
    size: int | None = None
    stamp: Stamp | None = None

    @property
    def version(self) -> int:
        return VERSION

    @property
    def settings(self) -> V1Settings:
        shape = self.shape
        return V1Settings(shape.r, shape.extended, shape.sector, shape.frames)

    @property
    def sidecar(self) -> bool:
        return self.shape.sidecar

    def stored_size(self, size: int) -> int:
        return stored_size(self.shape, size)

    def stripe_place(self, number: int) -> int:
        """Where this stripe starts in an undamaged file."""
        return number * geometry_of(self.shape, self.shape.stripe_data).size

    def summary(self, size: int | None) -> Summary:
        """Describes a full stripe, unless the file is known to have none."""
        shape = self.shape
        stripes = None
        length = shape.stripe_data
        if size is not None:
            full, last_length = count_stripes(shape, size)
            stripes = full + 1
            if full == 0:
                length = last_length
        geometry = geometry_of(shape, length)
        return Summary(
            r=shape.r,
            extended=shape.extended,
            row_size=geometry.row_size,
            stripes=stripes,
            stripe_length=geometry.length,
            longest_hole=geometry.longest_hole,
        )

    def chance_of_loss(self, size: int, ber: float) -> float:
        # The data survives if every frame does. Logarithms keep a tiny chance from rounding to 0.
        full, last_length = count_stripes(self.shape, size)
        log_survival = 0.0
        for stripes, length in (full, self.shape.stripe_data), (1, last_length):
            geometry = geometry_of(self.shape, length)
            frame_rows = ceiling(geometry.rows, geometry.frames)
            lanes = 8 * geometry.row_size
            frame_loss = loss_with_checks(geometry.code, frame_rows, lanes, ber)
            log_survival += stripes * geometry.frames * log1p(-min(frame_loss, _ALL_BUT_CERTAIN))
        return abs(expm1(log_survival))


class _DescriptorBody(NamedTuple):
    """The fields of `_BODY`, as they are stored."""

    kind: int
    r: int
    sector_log: int
    copy: int
    frames: int
    file_id: int
    number: int
    length: int
    size: int
    mode: int
    mtime_ns: int
    digest: bytes
    parity_digest: int


class StripeDescriptor(NamedTuple):
    """What the three heads of one stripe say."""

    identity: V1Identity
    number: int
    length: int  # Of its data.
    last: bool
    digest: bytes = bytes(16)  # Of its data.
    parity_digest: int = 0  # Of its parity rows and its table.

    @property
    def geometry(self) -> StripeGeometry:
        return geometry_of(self.identity.shape, self.length)

    @property
    def start(self) -> int:
        """Where the stripe's data starts in the original."""
        return self.number * self.identity.shape.stripe_data

    @property
    def end(self) -> int:
        return self.start + self.length

    @property
    def place(self) -> int:
        """Where the stripe starts in an undamaged container."""
        return self.identity.stripe_place(self.number)

    @property
    def salt(self) -> int:
        """Mixed into the row hashes, so that those of another file or stripe never fit."""
        return (self.identity.file_id + self.number) & _SALT_MASK

    def index_place(self, copy: int) -> int:
        return self.place + self.geometry.index_offsets[copy]

    def head(self, copy: int) -> bytes:
        """The bytes with which this copy of the index starts."""
        identity = self.identity
        shape = identity.shape
        stamp = identity.stamp or Stamp(mode=0, mtime_ns=0)
        body = _DescriptorBody(
            kind=self._kind(),
            r=shape.r,
            sector_log=shape.sector.bit_length() - 1,
            copy=copy,
            frames=shape.frames,
            file_id=identity.file_id,
            number=self.number,
            length=self.length,
            size=identity.size or 0,
            mode=stamp.mode,
            mtime_ns=stamp.mtime_ns,
            digest=self.digest,
            parity_digest=self.parity_digest,
        )
        return make_head(VERSION, _BODY.pack(*body))

    def _kind(self) -> int:
        identity = self.identity
        kind = 0
        if identity.shape.extended:
            kind |= _EXTENDED
        if identity.shape.sidecar:
            kind |= _SIDECAR
        if self.last:
            kind |= _LAST
        if identity.size is not None:
            kind |= _HAS_SIZE
        if identity.stamp is not None:
            kind |= _HAS_STAMP
        return kind


class V1Head(NamedTuple):
    """The head of one of a stripe's indexes. `interface.Head` says what its properties mean."""

    descriptor: StripeDescriptor
    copy: int

    @property
    def identity(self) -> V1Identity:
        return self.descriptor.identity

    @property
    def place(self) -> int:
        return self.descriptor.index_place(self.copy)

    @property
    def length(self) -> int:
        return self.descriptor.length

    @property
    def least_size(self) -> int:
        if self.identity.size:
            return self.identity.size
        # Any stripe but the last is followed by at least a full stripe's data.
        following = 0 if self.last else self.identity.shape.stripe_data
        return self.descriptor.end + following

    @property
    def last(self) -> bool:
        return self.descriptor.last

    @property
    def final(self) -> bool:
        return self.last and self.copy == LAST_COPY

    @property
    def farthest(self) -> int:
        return self.descriptor.index_place(LAST_COPY)

    @property
    def neighbours(self) -> list[int]:
        return [self.descriptor.index_place(copy) for copy in range(COPIES)]

    def encoded(self) -> bytes:
        return self.descriptor.head(self.copy)


def parse_head(raw: bytes) -> V1Head:
    """Parse an intact descriptor. Raises FormatError if no writer could have made it."""
    body = _DescriptorBody._make(_BODY.unpack(body_of(raw)))
    shape = StripeShape(
        r=body.r,
        extended=bool(body.kind & _EXTENDED),
        sector=1 << body.sector_log,
        frames=body.frames,
        sidecar=bool(body.kind & _SIDECAR),
    )
    size = body.size if body.kind & _HAS_SIZE else None
    stamp = Stamp(body.mode & PERMISSION_BITS, body.mtime_ns) if body.kind & _HAS_STAMP else None
    descriptor = StripeDescriptor(
        identity=V1Identity(shape, body.file_id, size, stamp),
        number=body.number,
        length=body.length,
        last=bool(body.kind & _LAST),
        digest=body.digest,
        parity_digest=body.parity_digest,
    )
    has_unknown_kind = body.kind & ~_ALL_KINDS
    if has_unknown_kind or body.copy >= COPIES or not _is_possible(descriptor):
        raise impossible()
    return V1Head(descriptor, body.copy)


def _is_possible(descriptor: StripeDescriptor) -> bool:
    """Whether the fields are within the limits, and agree with one another."""
    shape, _, size, stamp = descriptor.identity
    if not (MIN_R <= shape.r <= MAX_R and MIN_SECTOR <= shape.sector <= MAX_SECTOR):
        return False
    end = descriptor.end
    if not shape.within_limits() or max(end, size or 0) > MAX_SIZE:
        return False
    if shape.sidecar and (size is None or stamp is None):
        return False
    if descriptor.last:
        claimed = StripeCount(full=descriptor.number, last_length=descriptor.length)
        return size in (None, end) and count_stripes(shape, end) == claimed
    is_full = descriptor.length == shape.stripe_data
    leaves_a_last_stripe = size is None or size >= end + shape.stripe_data
    return is_full and leaves_a_last_stripe
