"""Finds the sidecars that renamed files have left behind, and moves them after their files.

A sidecar is *loose* if its file is gone, or if the file that now has the name is plainly another.
A file is a *stray* if no sidecar of its own fits it. Cheap clues propose pairs: the size, the time,
the name, and a few samples of the content. Unless every clue agrees, a full scan must then show
that the file is much as the sidecar remembers it.

That last step matters. The parity of a small file can turn any other small file into it.
"""

from __future__ import annotations

import errno
import os
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from hamstream.errors import HamstreamError
from hamstream.files.container.reading import reader_for
from hamstream.files.container.scan import scanned
from hamstream.files.names import SIDECAR_SUFFIX, Subject, original_of, sidecar_of
from hamstream.files.policy.symptoms import Symptom
from hamstream.files.policy.times import is_same_time
from hamstream.files.walk import Folder, pair
from hamstream.format import Sample, first_identity
from hamstream.frame.checks import crc32
from hamstream.ranges import total
from hamstream.storage.access import open_regular, sync_folder
from hamstream.storage.change import windows
from hamstream.storage.output import create, rename_over
from hamstream.storage.reading import FileSource

LEAST_RECOGNISABLE = 16
MAX_LOOSE = 500_000
MAX_NEIGHBOURS = 2000  # entries of its folder that are searched for a file that was named alone
_MAX_PER_CLUE, _MAX_SCANS = 64, 3
_SMALL = 65536  # such a file has few samples or none, and is quickly scanned


class _Loose(NamedTuple):
    sidecar: str
    size: int
    mtime_ns: int
    samples: list[Sample]
    owner: str | None  # the file that has its name now


class Finder:
    """Show it every folder with `survey`, and then ask it about each stray."""

    def __init__(self) -> None:
        self._by_clue: dict[Hashable, dict[str, _Loose]] = defaultdict(dict)
        self._sampled: dict[int, set[tuple[int, int]]] = defaultdict(set)
        self._count = 0
        self.misfits: list[str] = []  # files that their own sidecars do not fit

    def __bool__(self) -> bool:
        return self._count > 0

    def survey(self, folder: Folder) -> None:
        for sidecar in folder.orphans:
            with suppress(HamstreamError, OSError):
                self._add(_describe(sidecar, None))
        for path, own in folder.files:
            with suppress(HamstreamError, OSError):
                if own and _may_be_another(path, own):
                    loose = _describe(own, path)
                    if 2 * _matching(path, loose) <= len(loose.samples):
                        self._add(loose)
                        self.misfits.append(path)

    def claim(self, path: str) -> str | None:
        """The loose sidecar that was made for this file, if there is one."""
        with suppress(HamstreamError, OSError):
            for loose in islice(self._candidates(path), _MAX_SCANS):
                if _is_pair(path, loose) and not (loose.owner and _keeps(loose.owner, loose)):
                    for clue in _clues(loose):
                        self._by_clue[clue].pop(loose.sidecar, None)
                    return loose.sidecar
        return None

    def _add(self, loose: _Loose) -> None:
        if self._count < MAX_LOOSE:
            self._count += 1
            self._sampled[loose.size].update(sample[:2] for sample in loose.samples)
            for clue in _clues(loose):
                self._by_clue[clue][loose.sidecar] = loose

    def _candidates(self, path: str) -> Iterator[_Loose]:
        """The likeliest first."""
        status = os.stat(path)
        samples = _sample(path, self._sampled.get(status.st_size, ()))
        clues = [status.st_size, ("time", status.st_mtime_ns), os.path.basename(path), *samples]
        found: dict[str, _Loose] = {}
        votes = Counter[str]()
        for clue in clues:
            for sidecar, loose in islice(self._by_clue.get(clue, {}).items(), _MAX_PER_CLUE):
                if loose.owner != path:
                    found[sidecar] = loose
                    votes[sidecar] += 1
        return (found[sidecar] for sidecar, _ in votes.most_common())


def _clues(loose: _Loose) -> list[Hashable]:
    name = os.path.basename(loose.sidecar).removesuffix(SIDECAR_SUFFIX)
    return [loose.size, ("time", loose.mtime_ns), name, *loose.samples]


def _may_be_another(path: str, sidecar: str) -> bool:
    """Renaming sets a file's ctime, so most sidecars need not even be opened."""
    status = os.stat(path)
    if os.name == "posix" and status.st_ctime_ns < os.stat(sidecar).st_mtime_ns:
        return False
    with open_regular(sidecar) as file:
        identity = first_identity(FileSource(file))
    if identity is None or identity.stamp is None:
        return False
    return (identity.size, identity.stamp.mtime_ns) != (status.st_size, status.st_mtime_ns)


def _describe(sidecar: str, owner: str | None) -> _Loose:
    with open_regular(sidecar) as file:
        reader = reader_for(file)
        size, stamp = reader.identity.size, reader.identity.stamp
        if size is None or stamp is None or not reader.identity.sidecar:
            raise HamstreamError("not a sidecar")
        return _Loose(sidecar, size, stamp.mtime_ns, reader.samples(), owner)


def _sample(path: str, places: Iterable[tuple[int, int]]) -> list[Sample]:
    if not places:
        return []
    with open_regular(path) as file:
        source = FileSource(file)
        return [Sample(*place, crc32(source.peek(*place))) for place in places]


def _matching(path: str, loose: _Loose) -> int:
    return len(set(_sample(path, [each[:2] for each in loose.samples])) & set(loose.samples))


def _is_pair(path: str, loose: _Loose) -> bool:
    status, matching = os.stat(path), _matching(path, loose)
    same_size = status.st_size == loose.size
    same_time = is_same_time(status.st_mtime_ns, loose.mtime_ns)
    if same_size and same_time and loose.size > _SMALL and matching == len(loose.samples):
        return True
    same_name = os.path.basename(original_of(loose.sidecar)) == os.path.basename(path)
    # Chance gives no other file the same nanosecond, though one write may give it to several.
    exact_time = status.st_mtime_ns == loose.mtime_ns and loose.mtime_ns % 10**9 > 0
    if not (same_size or exact_time or same_name):
        return False
    wrong_share, symptoms = _likeness(path, loose)
    if loose.size < LEAST_RECOGNISABLE and wrong_share:
        return False
    if symptoms == Symptom.BLANK and wrong_share > 0.5:
        return exact_time or (same_name and loose.owner is None)
    if wrong_share > (0.75 if matching and same_time else 0.25) and symptoms != Symptom.FLIPS:
        return False
    return bool(matching or same_time or same_name or Symptom.OTHER not in symptoms)


def _keeps(owner: str, loose: _Loose) -> bool:
    """Whether the file that has the name may be the original after all, and the stray a copy."""
    wrong_share, symptoms = _likeness(owner, loose)
    return wrong_share <= 0.25 or symptoms in (Symptom.BLANK, Symptom.FLIPS)


def _likeness(path: str, loose: _Loose) -> tuple[float, Symptom]:
    """How much of the recorded content the file lacks, and what the differences look like."""
    with scanned(Subject(loose.sidecar, path)) as scan:
        findings = scan.findings
        difference = scan.original
    assert difference
    absent = max(0, loose.size - difference.size)
    wrong = max(absent, total(findings.lost)) + difference.wrong_bytes
    return wrong / max(1, loose.size), difference.symptoms


def neighbourhood(path: str) -> Folder:
    """The files beside this one, or none if there are too many to look through for each."""
    folder = os.path.dirname(path)
    with suppress(OSError), os.scandir(folder or ".") as listing:
        entries = list(islice(listing, MAX_NEIGHBOURS + 1))
        if len(entries) <= MAX_NEIGHBOURS:
            return pair([os.path.join(folder, each.name) for each in entries if each.is_file()])
    return Folder([], [])


def follow(found: dict[str, str], overwrite: bool) -> dict[str, str]:
    """Move each file's sidecar to its side. Returns where each sidecar is afterwards.

    One that is in the way goes only if it is wanted elsewhere, or with `overwrite`. A crash leaves
    every sidecar under some name, where the next run finds it.
    """
    places, owners = dict(found), {sidecar: path for path, sidecar in found.items()}
    for path in found:
        proper = sidecar_of(path)
        with suppress(OSError):
            if proper in owners:
                spare = f"{os.urandom(8).hex()}{SIDECAR_SUFFIX}"
                spare = os.path.join(os.path.dirname(proper), spare)
                os.rename(proper, spare)
                other = owners[spare] = owners.pop(proper)
                places[other] = spare
            elif os.path.lexists(proper) and not overwrite:
                continue
            _move(places[path], proper)
            del owners[places[path]]
            places[path] = proper
    return places


def _move(sidecar: str, destination: str) -> None:
    try:
        rename_over(sidecar, destination)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        with open_regular(sidecar) as file, create(destination, replace=True) as output:
            source, status = FileSource(file, strict=True), os.fstat(file.fileno())
            output.write(window for _, window in windows(source, 0, status.st_size))
            output.commit(status.st_mode & 0o666, like=status)
        os.unlink(sidecar)
    sync_folder(os.path.dirname(destination) or ".")
