"""Finds the sidecars that renamed files have left behind.

A sidecar is *loose* if its file is gone, or if the file that now has the name is plainly another.
A file is *unmatched* if no sidecar of its own fits it. Cheap clues propose pairs of the two: the
size, the time, the name, and a few samples of the content. `policy.same_file` then decides.
"""

from __future__ import annotations

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import suppress
from functools import cache
from itertools import islice
from typing import NamedTuple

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

# Every loose sidecar is kept in memory, so this bounds the renames that one run can follow.
_MAX_LOOSE = 500_000
# Thousands of files may share a size or a time, and counting them all for each would be quadratic.
# Samples are seldom shared, so they still bring the right sidecar among the candidates.
_MAX_PER_CLUE = 64
# A comparison reads the whole file. The candidates are ranked, so later ones are seldom right.
_MAX_COMPARISONS = 3
# A script that names one file after another must not list a larger folder each time.
_MAX_NEIGHBOURS = 2000


class _SizeAndTime(NamedTuple):
    """What a file's status and a sidecar's header can be compared by."""

    size: int | None
    mtime_ns: int


class _SamplePlace(NamedTuple):
    """Where in a file a sample is taken."""

    start: int
    length: int


class _LooseSidecar(NamedTuple):
    """A sidecar that may belong to a renamed file, with the clues by which to know that file."""

    sidecar: str
    label: Label  # Of the file that it was made for.
    samples: list[Sample]
    occupant: str | None  # The file that has that name now.

    @property
    def places(self) -> list[_SamplePlace]:
        return [_SamplePlace(sample.start, sample.length) for sample in self.samples]

    @property
    def clues(self) -> list[Hashable]:
        return _clues(self.label, self.samples)


class RenameFinder:
    """Pairs renamed files with their sidecars.

    Show it every folder with `survey`, and then let the unmatched files `claim` their sidecars.
    """

    def __init__(self) -> None:
        self.found: dict[str, str] = {}  # The sidecar of each renamed file.
        # Files that their own sidecars do not fit, with what those were made for.
        self.misfits: dict[str, Label] = {}
        self._by_clue: dict[Hashable, dict[str, _LooseSidecar]] = defaultdict(dict)
        self._places_by_size: dict[int, set[_SamplePlace]] = defaultdict(set)
        self._count = 0

    @property
    def has_loose_sidecars(self) -> bool:
        return self._count > 0

    def survey(self, folder: Folder) -> None:
        """Take note of the loose sidecars in this folder."""
        # Whatever cannot be read here is met again, and reported, by the run itself.
        for sidecar in folder.orphans:
            with suppress(HamstreamError, OSError):
                self._add(_read_loose(sidecar, occupant=None))

        @cache  # It is seldom needed.
        def count_alike() -> Counter[_SizeAndTime]:
            return Counter(_size_and_time(os.stat(path)) for path, _ in folder.files)

        def has_lookalike(size_and_time: _SizeAndTime) -> bool:
            return count_alike()[size_and_time] > 1

        for path, own in folder.files:
            with suppress(HamstreamError, OSError):
                if own and (loose := _loose_if_misfit(path, own, has_lookalike)):
                    self._add(loose)
                    self.misfits[path] = loose.label

    def claim(self, unmatched: Iterable[str]) -> None:
        """Find the loose sidecars that were made for these files, and add them to `found`."""
        waiting = [path for path in dict.fromkeys(unmatched) if not self._try_to_claim(path)]
        # Those that gave way to an occupant try again, as it may since have proved to be another.
        for path in waiting:
            self._try_to_claim(path)

    def _try_to_claim(self, path: str) -> bool:
        """Look for this file's sidecar, and say whether the matter is settled.

        It is not if a sidecar fits, but was left to the file that has its name.
        """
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

    def _take(self, loose: _LooseSidecar, path: str) -> None:
        self.found[path] = loose.sidecar
        for clue in loose.clues:
            self._by_clue[clue].pop(loose.sidecar, None)

    def _add(self, loose: _LooseSidecar) -> None:
        if self._count >= _MAX_LOOSE:
            return
        self._count += 1
        self._places_by_size[loose.label.size].update(loose.places)
        for clue in loose.clues:
            self._by_clue[clue][loose.sidecar] = loose

    def _candidates(self, path: str, label: Label) -> Iterator[_LooseSidecar]:
        """The loose sidecars that share clues with this file, those with the most first."""
        samples = take_samples(path, self._places_by_size.get(label.size, ()))
        found: dict[str, _LooseSidecar] = {}
        votes = Counter[str]()
        for clue in _clues(label, samples):
            for loose in islice(self._by_clue.get(clue, {}).values(), _MAX_PER_CLUE):
                if loose.occupant != path:
                    found[loose.sidecar] = loose
                    votes[loose.sidecar] += 1
        return (found[sidecar] for sidecar, _ in votes.most_common())


def may_be_unmatched(path: str) -> bool:
    """Whether this file has no sidecar, or one that may have been made for another."""
    sidecar = sidecar_of(path)
    with suppress(HamstreamError, OSError):
        if not os.path.lexists(sidecar):
            return True
        return _loose_if_misfit(path, sidecar, has_lookalike=lambda _: True) is not None
    return False


def neighbourhood(folder: str) -> Folder:
    """The files in this folder, or none if there are too many. "" is the working folder."""
    paths = []
    with suppress(OSError), os.scandir(folder or ".") as listing:
        entries = list(islice(listing, _MAX_NEIGHBOURS + 1))
        if len(entries) <= _MAX_NEIGHBOURS:
            paths = [os.path.join(folder, entry.name) for entry in entries if entry.is_file()]
    return with_sidecars(folder, sorted(paths))


def _clues(label: Label, samples: Iterable[Sample]) -> list[Hashable]:
    return [("size", label.size), ("time", label.mtime_ns), ("name", label.name), *samples]


def _label_of(path: str) -> Label:
    status = os.stat(path)
    return Label(os.path.basename(path), status.st_size, status.st_mtime_ns)


def _read_loose(sidecar: str, *, occupant: str | None) -> _LooseSidecar:
    with open_regular(sidecar) as file:
        reader = reader_for(file)
        identity = reader.identity
        if identity.size is None or identity.stamp is None or not identity.sidecar:
            raise FormatError("not a sidecar")
        name = os.path.basename(original_of(sidecar))
        label = Label(name, identity.size, identity.stamp.mtime_ns)
        return _LooseSidecar(sidecar, label, reader.samples(), occupant)


def _size_and_time(status: os.stat_result) -> _SizeAndTime:
    return _SizeAndTime(status.st_size, status.st_mtime_ns)


def _loose_if_misfit(
    path: str, sidecar: str, has_lookalike: Callable[[_SizeAndTime], bool]
) -> _LooseSidecar | None:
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
    size_and_time = _size_and_time(status)
    looks_unchanged = size_and_time == _SizeAndTime(identity.size, identity.stamp.mtime_ns)
    if looks_unchanged and not has_lookalike(size_and_time):
        return None
    loose = _read_loose(sidecar, occupant=path)
    found = _samples_found(loose, path)
    if looks_unchanged:
        return loose if loose.samples and not found else None
    has_most_samples = found > len(loose.samples) / 2
    return None if has_most_samples else loose


def _samples_found(loose: _LooseSidecar, path: str) -> int:
    return len(set(take_samples(path, loose.places)) & set(loose.samples))


def _was_made_for(loose: _LooseSidecar, path: str, match: Match) -> bool:
    if not same_file.is_worth_comparing(match):
        return False
    if same_file.holds_by_samples(match) and _samples_found(loose, path) == len(loose.samples):
        return True
    return same_file.holds(match, _compare(loose, path))


def _stays_with_occupant(loose: _LooseSidecar) -> bool:
    """Whether the file that has the sidecar's name may be the protected one after all."""
    if loose.occupant is None:
        return False
    return same_file.may_still_be_original(_compare(loose, loose.occupant))


def _compare(loose: _LooseSidecar, path: str) -> Evidence:
    with scanned(Subject(loose.sidecar, path)) as scan:
        assert scan.original
        return Evidence(scan.findings, scan.original)
