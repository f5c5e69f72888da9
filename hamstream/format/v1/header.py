"""The descriptor: a stripe's parameters and digests, which each of its three heads repeats."""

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
    MAX_SECTOR,
    MIN_SECTOR,
    Geometry,
    Shape,
    geometry_of,
    stored_size,
    stripe_lengths,
)
from hamstream.frame.model import loss_with_checks

VERSION = 1

_BODY = struct.Struct("<BBBBIQIIQHq16sQ")
_EXTENDED, _SIDECAR, _LAST, _SIZED, _STAMPED = 1, 2, 4, 8, 16
_USUAL_STRIPE = 18 * MIB  # holds over 1 MiB of parity with the default code


class Settings(NamedTuple):
    r: int
    extended: bool
    sector: int
    frames: int  # in a full stripe

    def identity(
        self, file_id: int, size: int | None, stamp: Stamp | None, sidecar: bool = False
    ) -> Identity:
        return Identity(Shape(*self, sidecar), file_id, size, stamp)


def choose_settings(
    r: int = 7, extended: bool = True, sector: int = 4096, burst: int | None = None
) -> Settings:
    """Settings whose stripes are long enough to rebuild a hole of `burst` bytes."""
    check_r(r)
    if not isinstance(sector, int) or not MIN_SECTOR <= sector <= MAX_SECTOR or sector & sector - 1:
        raise UsageError(f"the sector size must be a power of two from 512 to 65536, not {sector}")
    # With an odd number of frames, one frame's rows spread over the whole of a cache.
    settings = Settings(r, bool(extended), sector, _USUAL_STRIPE // (sector << r) | 1)
    if burst is None:
        return settings
    if not isinstance(burst, int) or burst <= 0:
        raise UsageError(f"the burst size must be above 0, not {burst}")
    touched = ceiling(burst, sector) + 1
    frames = max(settings.frames, ceiling(touched, r + settings.extended))
    settings = settings._replace(frames=frames)
    if not Shape(*settings).within_limits():
        raise UsageError(
            f"a burst of {burst:,} bytes needs a stripe past the limits (544 MiB, 40 MiB of parity,"
            " 262,144 rows): ask for a shorter burst, a smaller r or a larger sector"
        )
    return settings


class Identity(NamedTuple):
    shape: Shape
    file_id: int
    size: int | None = None
    stamp: Stamp | None = None

    @property
    def version(self) -> int:
        return VERSION

    @property
    def settings(self) -> Settings:
        return Settings(*self.shape[:4])

    @property
    def sidecar(self) -> bool:
        return self.shape.sidecar

    def stored_size(self, size: int) -> int:
        return stored_size(self.shape, size)

    def stripe_place(self, number: int) -> int:
        return number * geometry_of(self.shape, self.shape.stripe_data).size

    def summary(self, size: int | None) -> Summary:
        shape = self.shape
        full, last = (1, 0) if size is None else stripe_lengths(shape, size)
        geometry = geometry_of(shape, shape.stripe_data if full else last)
        stripes = None if size is None else full + 1
        return Summary(
            *shape[:2], geometry.row_size, stripes, geometry.length, geometry.longest_hole
        )

    def chance_of_loss(self, size: int, ber: float) -> float:
        full, last = stripe_lengths(self.shape, size)
        log_survival = 0.0
        for stripes, length in (full, self.shape.stripe_data), (1, last):
            geometry = geometry_of(self.shape, length)
            rows = ceiling(geometry.rows, geometry.frames)
            loss = loss_with_checks(geometry.code, rows, 8 * geometry.row_size, ber)
            log_survival += stripes * geometry.frames * log1p(-min(loss, 1 - 1e-15))
        return abs(expm1(log_survival))


class Descriptor(NamedTuple):
    identity: Identity
    number: int
    length: int
    last: bool
    digest: bytes = bytes(16)  # of the data
    guard: int = 0  # of the parity and the table of row checks

    @property
    def geometry(self) -> Geometry:
        return geometry_of(self.identity.shape, self.length)

    @property
    def start(self) -> int:
        """Where the stripe's data lies in the original."""
        return self.number * self.identity.shape.stripe_data

    @property
    def place(self) -> int:
        return self.identity.stripe_place(self.number)

    @property
    def salt(self) -> int:
        return (self.identity.file_id + self.number) & 0xFFFFFFFF

    def head(self, copy: int) -> bytes:
        """The start of index number `copy`."""
        shape, file_id, size, stamp = self.identity
        kind = (
            _EXTENDED * shape.extended
            | _SIDECAR * shape.sidecar
            | _LAST * self.last
            | _SIZED * (size is not None)
            | _STAMPED * (stamp is not None)
        )
        body = _BODY.pack(
            *(kind, shape.r, shape.sector.bit_length() - 1, copy, shape.frames, file_id),
            *(self.number, self.length, size or 0, *(stamp or (0, 0)), self.digest, self.guard),
        )
        return make_head(VERSION, body)


class Head(NamedTuple):
    """The head of one of a stripe's indexes."""

    descriptor: Descriptor
    copy: int

    @property
    def identity(self) -> Identity:
        return self.descriptor.identity

    @property
    def place(self) -> int:
        return self.descriptor.place + self.descriptor.geometry.index_offset(self.copy)

    @property
    def length(self) -> int:
        return self.descriptor.length

    @property
    def least_size(self) -> int:
        following = 0 if self.last else self.identity.shape.stripe_data
        return self.identity.size or self.descriptor.start + self.length + following

    @property
    def last(self) -> bool:
        return self.descriptor.last

    @property
    def final(self) -> bool:
        return self.last and self.copy == COPIES - 1

    @property
    def farthest(self) -> int:
        return self.neighbours[-1]

    @property
    def neighbours(self) -> list[int]:
        return [Head(self.descriptor, copy).place for copy in range(COPIES)]

    def encoded(self) -> bytes:
        return self.descriptor.head(self.copy)


def parse_head(raw: bytes) -> Head:
    fields = _BODY.unpack(body_of(raw))
    kind, r, sector_log, copy, frames, file_id, number, length, size, mode, mtime = fields[:11]
    identity = Identity(
        Shape(r, bool(kind & _EXTENDED), 1 << sector_log, frames, bool(kind & _SIDECAR)),
        file_id,
        size if kind & _SIZED else None,
        Stamp(mode & 0o777, mtime) if kind & _STAMPED else None,
    )
    descriptor = Descriptor(identity, number, length, bool(kind & _LAST), *fields[11:])
    if kind >= 2 * _STAMPED or copy >= COPIES or not _is_possible(descriptor):
        raise impossible()
    return Head(descriptor, copy)


def _is_possible(descriptor: Descriptor) -> bool:
    shape, _, size, stamp = descriptor.identity
    if not (MIN_R <= shape.r <= MAX_R and MIN_SECTOR <= shape.sector <= MAX_SECTOR):
        return False
    end = descriptor.start + descriptor.length
    if not shape.within_limits() or max(end, size or 0) > MAX_SIZE:
        return False
    if shape.sidecar and (size is None or stamp is None):
        return False
    if descriptor.last:
        lengths = descriptor.number, descriptor.length
        return size in (None, end) and stripe_lengths(shape, end) == lengths
    full = descriptor.length == shape.stripe_data
    return full and (size is None or size >= end + shape.stripe_data)
