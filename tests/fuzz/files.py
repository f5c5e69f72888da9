"""The targets for wrapped files, sidecars and manifests."""

import io
import os
import re
import shutil
import struct
import tempfile
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path

import hamstream
from hamstream.files import decode
from hamstream.format.heads import MAGIC
from hamstream.storage import Output
from tests.files.trials import wrap_small_groups, wrap_small_stripes
from tests.fixtures.make import FOLDER
from tests.fuzz.script import Script
from tests.support import IN_MEMORY, noise_bytes, overwrite

# The bits of the byte that picks a sample. The lowest four pick its size and its strength.
_VARIANT = 16
_UNSIZED = 32
_FORMAT_2 = 64

# A descriptor is the magic number, two more bytes and their CRC, more fields, and a CRC of all.
_PREFIX_SIZE = 10
_FIELDS_SIZE = 80
_CRC_SIZE = 4


@cache
def _sample(choice, *, sidecar):
    """Return some data, and its wrapped file or its sidecar."""
    size_choice = choice % 4
    strength_choice = choice // 4 % 3
    is_variant = bool(choice & _VARIANT)
    sized = sidecar or not choice & _UNSIZED

    if choice & _FORMAT_2:
        data = noise_bytes([0, 9, 700, 9000][size_choice])  # Two groups at most.
        redundancy = [200, 700, 5000][strength_choice]
        chunks = 2 if is_variant else 1
        stored = wrap_small_groups(
            data, redundancy=redundancy, chunks=chunks, sized=sized, sidecar=sidecar
        )
    else:
        r = [2, 3, 7][strength_choice]
        largest = 1600 if r == 2 else 4500  # Three stripes at most.
        data = noise_bytes([0, 9, 700, largest][size_choice])
        stored = wrap_small_stripes(
            data, r=r, extended=not is_variant, frames=1, sized=sized, sidecar=sidecar
        )
    return data, stored


def _edited(script, data):
    """Return the data after the script's edits, and whether any forged a descriptor."""
    is_forged = False
    for step in script.steps(["overwrite", "insert", "delete", "copy", "stop", "forge"]):
        at = script.number(2) % (len(data) + 1)
        if step == "overwrite":
            data = overwrite(data, at, script.piece())
        elif step == "insert":
            data = data[:at] + script.piece() + data[at:]
        elif step == "delete":
            data = data[:at] + data[at + script.number(2) :]
        elif step == "copy":
            source = script.number(2)
            size = script.number(2)
            data = overwrite(data, at, data[source : source + size])
        elif step == "stop":
            break
        else:
            field_at = len(MAGIC) + script.number() % (_FIELDS_SIZE - len(MAGIC))
            patch = script.read(script.number() % 9)
            data = _forged(data, at, field_at, patch)
            is_forged = True
    return data, is_forged


def _forged(data, start, field_at, patch):
    """Patch every descriptor from `start` on, and make its CRCs hold."""
    positions = [match.start() for match in re.finditer(re.escape(MAGIC), data)]
    forged = bytearray(data)
    for at in positions:
        if at < start:
            continue
        original = bytes(forged[at : at + _FIELDS_SIZE])
        fields = bytearray(overwrite(original, field_at, patch)[:_FIELDS_SIZE])
        fields[_PREFIX_SIZE : _PREFIX_SIZE + _CRC_SIZE] = _crc(fields[:_PREFIX_SIZE])
        forged[at : at + _FIELDS_SIZE + _CRC_SIZE] = fields + _crc(fields)
    return bytes(forged)


def _crc(data):
    return zlib.crc32(data).to_bytes(_CRC_SIZE)


class _Sink(Output):
    def write_zeros(self, count):
        assert count >= 0


def wrapped(raw):
    script = Script(raw)
    data, stored = _sample(script.number() % 128, sidecar=False)
    stored, is_forged = _edited(script, stored)
    with suppress(hamstream.HamstreamError):
        out = io.BytesIO()
        report = decode(io.BytesIO(stored), _Sink(out), name="", salvage=True)
        assert report.status == "lost" or is_forged or out.getvalue() == data
    with suppress(hamstream.HamstreamError), hamstream.open(io.BytesIO(stored)) as file:
        at = file.seek(script.number(2))
        assert file.read(3000) == data[at : at + 3000] or is_forged


def sidecar(raw):
    script = Script(raw)
    choice = (script.number() % 128) & ~_UNSIZED
    data, stored = _sample(choice, sidecar=True)
    damaged, _ = _edited(script, data)
    stored, is_forged = _edited(script, stored)
    with tempfile.TemporaryDirectory(dir=IN_MEMORY) as folder, suppress(hamstream.HamstreamError):
        path = Path(folder, "a")
        path.write_bytes(damaged)
        Path(folder, "a.hampar").write_bytes(stored)
        if hamstream.repair(path, force=True, no_undo=True).status in ("clean", "repaired"):
            assert path.read_bytes() == data or is_forged
        else:
            assert path.read_bytes() == damaged


_MANIFEST_HEADER_SIZE = 16


def _names_at(manifest_2):
    """Return where the tables of a manifest of version 2 end, and its compressed names begin."""
    counts_at = 42
    tables_at = 58
    groups, folders, files, extents = struct.unpack_from("<4I", manifest_2, counts_at)
    return tables_at + 37 * groups + 11 * folders + 18 * files + 24 * extents


def _edited_manifest(script, stored, compressed_at):
    """Edit a manifest under its compression."""
    header = stored[:_MANIFEST_HEADER_SIZE]
    tables = stored[_MANIFEST_HEADER_SIZE:compressed_at]
    body, _ = _edited(script, tables + zlib.decompress(stored[compressed_at:]))
    return header + body[: len(tables)] + zlib.compress(body[len(tables) :])


def manifest(raw):
    """Edits the manifest, and then repairs the tree by it. Nothing may be written outside."""
    script = Script(raw)
    is_version_2 = script.number() % 2 == 1
    with tempfile.TemporaryDirectory(dir=IN_MEMORY) as folder:
        tree = shutil.copytree(FOLDER / ("set2" if is_version_2 else "set1"), Path(folder, "tree"))
        manifest_path = tree / ".hamstream/manifest.ham"
        stored = hamstream.unwrap(manifest_path.read_bytes())
        compressed_at = _names_at(stored) if is_version_2 else _MANIFEST_HEADER_SIZE
        manifest_path.write_bytes(hamstream.wrap(_edited_manifest(script, stored, compressed_at)))
        (tree / ".hamstream/manifest-copy.ham").unlink()
        (tree / "link").symlink_to(folder)
        (tree / ("album0/1" if is_version_2 else "notes/short")).unlink()

        hamstream.repair(tree, no_undo=True)
        hamstream.protect(tree, update=True)
        assert os.listdir(folder) == ["tree"]
        for each in [tree, *filter(Path.is_dir, tree.rglob("*"))]:
            each.chmod(0o700)
