"""The bytes of manifests and rosters, as docs/file-format.md gives them.

Nothing here does I/O, or trusts what it reads. Each count is checked against the bytes that are
there before anything is made for it.
"""

from __future__ import annotations

import struct
import zlib

from hamstream.errors import FormatError, NewerFormatError
from hamstream.files.sets.codec import version1, version2
from hamstream.files.sets.manifest import Manifest, RefusedManifestError, is_consistent, is_safe

_MARK = b"hamset\0"
_HEADER = struct.Struct("<7sBQ")
_ENCODERS = {1: version1.encode, 2: version2.encode}
_DECODERS = {1: version1.decode, 2: version2.decode}
_SHOWN_OF_NAME = 80  # A hostile name may be thousands of characters long. A line of it will do.


def encode(manifest: Manifest) -> bytes:
    # No reader would take it, and it would have replaced one that they did.
    if not is_consistent(manifest):
        raise RefusedManifestError("its new manifest would make no sense, so nothing was changed")
    header = _HEADER.pack(_MARK, manifest.version, manifest.generation)
    return header + _ENCODERS[manifest.version](manifest)


def decode(raw: bytes) -> Manifest:
    if len(raw) < _HEADER.size or not raw.startswith(_MARK):
        raise FormatError("not the manifest of a set")
    _, version, generation = _HEADER.unpack_from(raw)
    if version not in _DECODERS:
        raise NewerFormatError(
            f"its set is of version {version}, which is newer: upgrade hamstream"
        )
    body = memoryview(raw)[_HEADER.size :]
    try:
        manifest = _DECODERS[version](body)._replace(generation=generation)
    except (ValueError, IndexError, struct.error, zlib.error):
        manifest = None
    if manifest is None or not is_consistent(manifest):
        raise RefusedManifestError("its manifest makes no sense, so it is refused")
    for name in manifest.names:
        if not is_safe(name):
            raise RefusedManifestError(
                f"its manifest names {name[:_SHOWN_OF_NAME]!r}, which no set may, so it is refused"
            )
    return manifest
