"""Finds the sidecars that renamed files have left behind.

A sidecar is *loose* if its file is gone, or if the file that now has the name is plainly another.
A file is a *stray* if no sidecar of its own fits it. Cheap clues propose pairs of the two: the
size, the time, the name, and a few samples of the content. `policy.same_file` then decides.
"""

from __future__ import annotations

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import suppress
from functools import cache
from itertools import islice
from typing import NamedTuple, TypeAlias

from hamstream.errors import FormatError, HamstreamError
from hamstream.files.container.reading import reader_for, take_samples
from hamstream.files.container.scan import scanned
from hamstream.files.names import Subject, original_of, sidecar_of
from hamstream.files.policy import same_file
from hamstream.files.policy.findings import Evidence
from hamstream.files.policy.same_file import Label, Match
from hamstream.files.walk import Folder, with_sidecars
from hamstream.format import Sample, first_identity
from hamstream.storage.access import open_regular
from hamstream.storage.reading import FileSource

# These bound the memory, and the work for each stray among many files of one size.
MAX_LOOSE = 500_000
_MAX_PER_CLUE = 64
_MAX_COMPARISONS = 3
# A script that names one file after another must not list a larger folder each time.
MAX_NEIGHBOURS = 2000


_Stamp: TypeAlias = tuple[int, int]
"""A size and a modification time."""


class _Place(NamedTuple):
    start: int
    length: int


class _Loose(NamedTuple):
    sidecar: str
    label: Label  # Of the file that it was made for.
    samples: list[Sample]
    occupant: str | None  # The file that has that name now.

    @property
    def places(self) -> list[_Place]:
        return [_Place(sample.start, sample.length) for sample in self.samples]

    @property
    def clues(self) -> list[Hashable]:
        return _clues(self.label, self.samples)


class RenameFinder:
    """Show it every folder with `survey`, and then let the strays `claim` their sidecars."""

    def __init__(self) -> None:
        self.found: dict[str, str] = {}  # The sidecar of each renamed file.
        # Files that their own sidecars do not fit, with what those were made for.
        self.misfits: dict[str, Label] = {}
        self._by_clue: dict[Hashable, dict[str, _Loose]] = defaultdict(dict)
        self._places_by_size: dict[int, set[_Place]] = defaultdict(set)
        self._count = 0

    @property
    def has_loose_sidecars(self) -> bool:
        return self._count > 0

    def survey(self, folder: Folder) -> None:
        # Whatever cannot be read here is met again, and reported, by the run itself.
        for sidecar in folder.orphans:
            with suppress(HamstreamError, OSError):
                self._add(_read_loose(sidecar, occupant=None))

        @cache  # It is seldom needed.
        def stamps() -> Counter[_Stamp]:
            return Counter(_stamp_of(os.stat(path)) for path, _ in folder.files)

        def has_lookalike(stamp: _Stamp) -> bool:
            return stamps()[stamp] > 1

        for path, own in folder.files:
            with suppress(HamstreamError, OSError):
                if own and (loose := _loose_if_misfit(path, own, has_lookalike)):
                    self._add(loose)
                    self.misfits[path] = loose.label

    def claim(self, strays: Iterable[str]) -> None:
        """Find the loose sidecars that were made for these files, and add them to `found`."""
        waiting = [path for path in dict.fromkeys(strays) if not self._try_to_claim(path)]
        # Those that gave way to an occupant try again, as it may since have proved to be another.
        for path in waiting:
            self._try_to_claim(path)

    def _try_to_claim(self, path: str) -> bool:
        """False if a sidecar that fits was left to the file that has its name."""
        if path in self.found:
            return True
        is_settled = True
        with suppress(HamstreamError, OSError):
            label = _label_of(path)
            for loose in islice(self._candidates(path, label), _MAX_COMPARISONS):
                match = Match(loose.label, label, namesake=self.misfits.get(path))
                if not _was_made_for(loose, path, match):
                    continue
                if loose.occupant in self.found or not _stays_with_occupant(loose):
                    self._take(loose, path)
                    return True
                is_settled = False
        return is_settled

    def _take(self, loose: _Loose, path: str) -> None:
        self.found[path] = loose.sidecar
        for clue in loose.clues:
            self._by_clue[clue].pop(loose.sidecar, None)

    def _add(self, loose: _Loose) -> None:
        if self._count >= MAX_LOOSE:
            return
        self._count += 1
        self._places_by_size[loose.label.size].update(loose.places)
        for clue in loose.clues:
            self._by_clue[clue][loose.sidecar] = loose

    def _candidates(self, path: str, label: Label) -> Iterator[_Loose]:
        """Those that share the most clues with the file come first."""
        samples = take_samples(path, self._places_by_size.get(label.size, ()))
        found: dict[str, _Loose] = {}
        votes = Counter[str]()
        for clue in _clues(label, samples):
            for loose in islice(self._by_clue.get(clue, {}).values(), _MAX_PER_CLUE):
                if loose.occupant != path:
                    found[loose.sidecar] = loose
                    votes[loose.sidecar] += 1
        return (found[sidecar] for sidecar, _ in votes.most_common())


def may_be_stray(path: str) -> bool:
    sidecar = sidecar_of(path)
    with suppress(HamstreamError, OSError):
        if not os.path.lexists(sidecar):
            return True
        return _loose_if_misfit(path, sidecar, has_lookalike=lambda stamp: True) is not None
    return False


def neighbourhood(folder: str) -> Folder:
    """The files in this folder, or none if there are too many. "" is the working folder."""
    paths = []
    with suppress(OSError), os.scandir(folder or ".") as listing:
        entries = list(islice(listing, MAX_NEIGHBOURS + 1))
        if len(entries) <= MAX_NEIGHBOURS:
            paths = [os.path.join(folder, entry.name) for entry in entries if entry.is_file()]
    return with_sidecars(folder, sorted(paths))


def _clues(label: Label, samples: Iterable[Sample]) -> list[Hashable]:
    return [("size", label.size), ("time", label.mtime_ns), ("name", label.name), *samples]


def _label_of(path: str) -> Label:
    status = os.stat(path)
    return Label(os.path.basename(path), status.st_size, status.st_mtime_ns)


def _read_loose(sidecar: str, *, occupant: str | None) -> _Loose:
    with open_regular(sidecar) as file:
        reader = reader_for(file)
        identity = reader.identity
        if identity.size is None or identity.stamp is None or not identity.sidecar:
            raise FormatError("not a sidecar")
        name = os.path.basename(original_of(sidecar))
        label = Label(name, identity.size, identity.stamp.mtime_ns)
        return _Loose(sidecar, label, reader.samples(), occupant)


def _stamp_of(status: os.stat_result) -> _Stamp:
    return status.st_size, status.st_mtime_ns


def _loose_if_misfit(
    path: str, sidecar: str, has_lookalike: Callable[[_Stamp], bool]
) -> _Loose | None:
    """The sidecar, if the file that has its name may be another.

    That takes another size or time, and at most half of the samples. Among files that have one size
    and time, it takes samples of which none is there.
    """
    status = os.stat(path)
    # Renaming sets a file's ctime, so most sidecars need not even be opened.
    if os.name == "posix" and status.st_ctime_ns < os.stat(sidecar).st_mtime_ns:
        return None
    with open_regular(sidecar) as file:
        identity = first_identity(FileSource(file))
    if identity is None or identity.stamp is None:
        return None
    looks_unchanged = _stamp_of(status) == (identity.size, identity.stamp.mtime_ns)
    if looks_unchanged and not has_lookalike(_stamp_of(status)):
        return None
    loose = _read_loose(sidecar, occupant=path)
    found = _samples_found(loose, path)
    if looks_unchanged:
        return loose if loose.samples and not found else None
    return loose if found <= len(loose.samples) / 2 else None


def _samples_found(loose: _Loose, path: str) -> int:
    return len(set(take_samples(path, loose.places)) & set(loose.samples))


def _was_made_for(loose: _Loose, path: str, match: Match) -> bool:
    if not same_file.is_worth_comparing(match):
        return False
    if same_file.holds_by_samples(match) and _samples_found(loose, path) == len(loose.samples):
        return True
    return same_file.holds(match, _compare(loose, path))


def _stays_with_occupant(loose: _Loose) -> bool:
    if loose.occupant is None:
        return False
    return same_file.may_still_be_original(_compare(loose, loose.occupant))


def _compare(loose: _Loose, path: str) -> Evidence:
    with scanned(Subject(loose.sidecar, path)) as scan:
        assert scan.original
        return Evidence(scan.findings, scan.original)
