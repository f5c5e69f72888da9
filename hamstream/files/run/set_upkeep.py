"""Verifies and repairs a set's own files, and works out the margin that the set has left."""

from __future__ import annotations

import os
from collections.abc import Container, Iterator
from contextlib import suppress

from hamstream.files.container.encoding import new_file_id
from hamstream.files.policy.commands import command
from hamstream.files.policy.outcomes import Outcome, Result, Strength
from hamstream.files.report import Report, Status
from hamstream.files.sets.decoding import DecodedGroup
from hamstream.files.sets.manifest import Group
from hamstream.files.sets.pairing import SetMember
from hamstream.files.sets.recovery import Recovery
from hamstream.files.sets.strength import strength_of
from hamstream.files.sets.survey import Survey
from hamstream.storage.change import windows


class SetUpkeep:
    """Is told how each damaged file has fared, and then looks after the set's own files."""

    def __init__(self, survey: Survey, recovery: Recovery, *, writes: bool) -> None:
        self._survey = survey
        self._store = survey.store
        self._recovery = recovery
        self._writes = writes
        self._groups = list(survey.manifest.groups)  # Some may be replaced.
        self._lost: set[SetMember] = set()
        self._unrepaired: set[int] = set()  # Groups that still have damaged extents.
        self._repaired: set[int] = set()  # Groups in which some were repaired.
        self._with_losses: dict[int, bool] = {}  # For groups with a loss: see `_exposes_others`.
        self.groups_with_damaged_parity: set[int] = set()  # Those that have not been repaired.
        self._written = 0
        self._damaged_groups = 0
        self._groups_past_repair = 0

    def record_status(self, member: SetMember, status: Status) -> bool:
        """Note how a mismatched file has fared. Returns whether its loss uses others' margin."""
        recovery = self._recovery
        has_loss_in = recovery.rebuilt_from(member)
        if status in ("repaired", "clean"):
            self._repaired.update(has_loss_in)
        else:
            self._unrepaired.update(has_loss_in)
        if status != "lost":
            return False
        self._lost.add(member)
        if self._survey.unmounted:  # The margin comes back with the disk, and needs no renewal.
            return False
        # This is a list, since each of the groups must get its roster.
        exposing = [self._exposes_others(number) for number, lost in has_loss_in.items() if lost]
        return any(exposing)

    def check_own_files(self, groups: Container[int] | None) -> Iterator[Outcome]:
        """Check the manifests, and the parity of these groups or, with None, of all."""
        for number, group in enumerate(self._groups):
            is_due = groups is None or number in groups or not self._store.has_parity(group)
            if is_due and not self._store.is_intact(group):
                self._check_parity(number)
        damaged = self._damaged_groups + len(self._store.damaged_copies)
        strength = self._strength()
        self._save_if_needed()
        if damaged:
            yield self._result(damaged, strength.margin)
        yield strength

    def _exposes_others(self, number: int) -> bool:
        """Whether a group with a loss also holds intact files, which then have no margin."""
        if number not in self._with_losses:
            survey = self._survey
            group = self._groups[number]
            intact = filter(survey.donors.is_in_place, group.extents)
            members = map(survey.donors.member_with, intact)
            self._with_losses[number] = any(member not in self._lost for member in members)
            if self._with_losses[number] and self._writes:
                # An update reads only what looks changed. This tells it where else to look.
                with suppress(OSError):
                    self._store.keep_roster(survey.roster_for(group))
        return self._with_losses[number]

    def _check_parity(self, number: int) -> None:
        """Damaged parity can be made again only if all of its extents are known."""
        self._damaged_groups += 1
        self.groups_with_damaged_parity.add(number)
        group = self._groups[number]
        with self._recovery.decoded(number) as decoded:
            if decoded.lost and (group.is_aside or self._has_lost_extents(group, decoded)):
                self._groups_past_repair += 1
            elif self._writes:
                self._write_parity(number, decoded)

    def _has_lost_extents(self, group: Group, decoded: DecodedGroup) -> bool:
        donors = self._survey.donors
        listed = (donors.listing_of(extent, offset) for extent, offset in group.places())
        return any(map(decoded.lost_of, listed))

    def _write_parity(self, number: int, decoded: DecodedGroup) -> None:
        manifest = self._survey.manifest
        group = self._groups[number]
        # Its dead bytes have gone with its parity, so the same stream cannot be had again.
        if decoded.lost and group.gaps(manifest.extents):
            group = group._replace(id=new_file_id(), digest=b"")
        stream = (window for _, window in windows(decoded.repaired, 0, group.size))
        self._groups[number] = self._store.write_group(group, manifest.redundancy, stream)
        self._written += os.path.getsize(self._store.path_of(group))
        self._repaired.add(number)
        self.groups_with_damaged_parity.remove(number)

    def _save_if_needed(self) -> None:
        store = self._store
        manifest = self._survey.manifest
        has_new_groups = self._groups != list(manifest.groups)
        needs_saving = has_new_groups or store.damaged_copies or store.is_behind
        if self._writes and needs_saving and os.access(store.folder, os.W_OK):
            manifest = manifest._replace(groups=self._groups)
            self._written += store.save(manifest)
            for old, new in zip(self._survey.manifest.groups, self._groups, strict=True):
                if old.id != new.id:
                    store.delete_parity(old)

    def _strength(self) -> Strength:
        measured = {}
        for number, group in enumerate(self._groups):
            if number in self._recovery.groups or group.is_aside:
                measured[number] = self._margin_of(number)
        return strength_of(self._survey.manifest, self._survey.protection, measured)

    def _margin_of(self, number: int) -> float | None:
        """The margin that a group has after this run, or None if it holds only lost files."""
        survey = self._survey
        if self._lost.issuperset(survey.members_in(self._groups[number])):
            return None
        state = self._recovery.state_of(number)
        is_repaired = number in self._repaired and number not in self._unrepaired
        if is_repaired and not (state.has_loss and self._groups[number].is_aside):
            return 1.0
        return state.margin

    def _result(self, damaged: int, margin: float) -> Result:
        survey = self._survey
        location = survey.tree.location
        is_repaired = self._writes and not self._store.damaged_copies
        report = Report(
            self._store.folder,
            "repaired" if is_repaired else "repairable",
            margin=margin,
            written_bytes=self._written,
            message=f"the damage is in {damaged} of the set's own files",
        )
        if self._groups_past_repair:
            renew = command("protect", location.root, survey.protection)
            message = (
                "some of the set's parity is damaged, and so are files that it would be made "
                f"from: `{renew}` gives the others fresh parity"
            )
            report = report._replace(status="lost", margin=0.0, message=message)
        # A set outside its tree is no path that `repair` could be given.
        named = location.folder if location.is_inside else location.root
        return Result(report, survey.protection, is_file=False, command_paths=[named])
