"""Says whether a file is one that was protected under another name, and may have changed since.

A wrong yes is the worse mistake: the parity of a small file can turn any other small file into it,
so a repair would overwrite somebody's work. A wrong no leaves one file missing and another new,
and both are reported. So a file must be much like the protected one. If it is damaged past
recognition, its size and time must match instead.
"""

from __future__ import annotations

from typing import NamedTuple

from hamstream.files.policy.findings import Evidence
from hamstream.files.policy.symptoms import Symptom
from hamstream.files.policy.times import SECOND, is_same_time
from hamstream.ranges import total

# Two shorter files can be a flipped bit apart by chance.
_MIN_RECOGNISABLE_SIZE = 16
# Unrelated files agree in far less than three quarters of their bytes, even if both are text.
_MAX_WRONG_SHARE = 0.25
# Files from one template can be that alike, but only small ones. Chance never gives a sector.
_MIN_SHARED_BYTES = 4096
# A smaller file has few samples or none, and is quickly compared in full.
_MIN_SIZE_FOR_SAMPLES = 65536


class Label(NamedTuple):
    """What can be known of a file without reading it."""

    name: str  # Without its folder.
    size: int
    mtime_ns: int


class Match(NamedTuple):
    """A proposal that the file that was found is the one that was protected."""

    protected: Label
    found: Label
    # Another protected file, which had the very path that the found file has.
    namesake: Label | None = None

    @property
    def same_name(self) -> bool:
        return self.found.name == self.protected.name

    @property
    def same_size(self) -> bool:
        return self.found.size == self.protected.size

    @property
    def same_time(self) -> bool:
        return is_same_time(self.found.mtime_ns, self.protected.mtime_ns)

    @property
    def same_nanosecond(self) -> bool:
        """Whether the times are equal, and have a fraction of a second.

        Chance gives that to no other file, though one write may give it to several.
        """
        mtime_ns = self.protected.mtime_ns
        return self.found.mtime_ns == mtime_ns and mtime_ns % SECOND > 0

    @property
    def is_disputed(self) -> bool:
        """Whether the found file's time matches that of its namesake just as well."""
        namesake = self.namesake
        return namesake is not None and is_same_time(self.found.mtime_ns, namesake.mtime_ns)


def is_worth_comparing(match: Match) -> bool:
    return match.same_size or match.same_nanosecond or match.same_name


def holds_by_content(match: Match) -> bool:
    """Whether the match holds, given that the file has the protected content.

    All empty files have the same content, so those need their time or their name too.
    """
    return match.protected.size > 0 or match.same_time or match.same_name


def holds_by_samples(match: Match) -> bool:
    """Whether the match holds, given that the file has every sample of the protected content."""
    return match.same_size and match.same_time and match.protected.size > _MIN_SIZE_FOR_SAMPLES


def holds(match: Match, evidence: Evidence) -> bool:
    """Whether the match holds, given a full comparison of the file with the parity."""
    if not is_worth_comparing(match):
        return False
    if evidence.is_intact and not evidence.findings.lost:
        return holds_by_content(match)
    if match.protected.size < _MIN_RECOGNISABLE_SIZE:
        return False

    symptoms = evidence.difference.symptoms
    if symptoms == Symptom.FLIPS:
        return True
    shares_content = match.protected.size - _wrong_bytes(evidence) >= _MIN_SHARED_BYTES
    if _is_mostly_right(evidence):
        shows_only_rot = Symptom.OTHER not in symptoms
        return shows_only_rot or shares_content or match.same_time or match.same_name

    is_lost_in_place = bool(evidence.findings.lost) and match.same_size
    looks_destroyed = symptoms == Symptom.BLANK or is_lost_in_place
    if not looks_destroyed or not match.same_time:
        return False
    if shares_content:
        return True
    return not match.is_disputed and (match.same_nanosecond or match.same_name)


def may_still_be_original(evidence: Evidence) -> bool:
    """Whether the file that has the protected name may be the protected file, damaged.

    If so, a better match elsewhere is a backup of it, and not the file under a new name.
    """
    is_plain_rot = evidence.difference.symptoms in (Symptom.BLANK, Symptom.FLIPS)
    return is_plain_rot or _is_mostly_right(evidence)


def _is_mostly_right(evidence: Evidence) -> bool:
    return _wrong_bytes(evidence) <= _MAX_WRONG_SHARE * (evidence.findings.size or 0)


def _wrong_bytes(evidence: Evidence) -> int:
    """How much of the protected content the file is not known to have."""
    absent = (evidence.findings.size or 0) - evidence.difference.size
    return evidence.difference.wrong_bytes + max(absent, total(evidence.findings.lost))
