"""Finds the state of each file in a set, for `protect`, reading as little as it can.

A file whose size and time are as recorded is taken to be intact, unless it was named or `--force`
would accept its rot. But a group is renewed only from content that is known to be right, so once
any of its files needs looking at, all of them are read.
"""

from __future__ import annotations

from collections.abc import Container
from contextlib import ExitStack

from hamstream.files.policy.describe import describe, describe_missing, describe_needed
from hamstream.files.policy.update_plan import (
    Action,
    Condition,
    Consent,
    FileState,
    action_for,
    condition_of,
)
from hamstream.files.policy.verdict import classify
from hamstream.files.report import Report, failure
from hamstream.files.sets.layout import Content
from hamstream.files.sets.manifest import Group, is_safe
from hamstream.files.sets.pairing import Member
from hamstream.files.sets.recovery import Recovery
from hamstream.files.sets.survey import Roll, Survey


class SetReview(ExitStack):
    """It holds open the recoveries of damaged groups, from which stand-ins may be written."""

    def __init__(self, survey: Survey, consent: Consent) -> None:
        super().__init__()
        self._survey = survey
        self._pairing = survey.pairing
        self._consent = consent
        self.states = {member: self._at_a_glance(member) for member in self._pairing.members}
        self.contents: dict[Member, Content] = {}  # Of the members that are not intact.
        self.recoveries: dict[Group, Recovery] = {}
        self.groups_read: set[Group] = set()

        self.names = {member: self._pairing.place_of(member) for member in self.states}
        """What each member is to be called. Two entries cannot have the same name."""
        held = self._hold_back_names()
        self.new_files = {name: self._new_file(name, held) for name in survey.new_names()}

    def read_what_may_have_changed(self) -> None:
        for roll in self._survey.rolls:
            in_scope = [member for member in roll.members if self.states[member].in_scope]
            if any(map(self._needs_a_look, in_scope)) or (in_scope and self._is_worn(roll)):
                self.read_group(roll)

    def keep_needed_twins(self) -> None:
        """A file may not leave the set while a damaged twin that stays can be had only from it."""
        leaving = {
            member: None
            for member in self.states
            if member.name and member.entry.size and self.action_for(member).gives_up_content
        }
        for first in {member.entry.digest: member for member in leaving}.values():
            twins = self._survey.twins_of(first)
            dependent = next((each for each in twins if self._depends_on(each, leaving)), None)
            if dependent:
                for member in filter(leaving.__contains__, twins):
                    self._mark_needed(member, self.states[dependent])

    def _depends_on(self, twin: Member, leaving: Container[Member]) -> bool:
        if self.action_for(twin).gives_up_content or self._pairing.is_intact(twin):
            return False
        roll = self._survey.rolls[twin.entry.group]
        self.read_group(roll)
        # An edit is meant, and two edited twins must not each wait for the other.
        is_edited = self.states[twin].condition is Condition.EDITED
        if is_edited or self.contents[twin] is not Content.RECOVERABLE:
            return False
        with self._survey.recover(roll, without=leaving) as recovery:
            return bool(recovery.lost_of(twin.entry))

    def _mark_needed(self, member: Member, dependent: FileState) -> None:
        state = self.states[member]
        report = describe_needed(state, dependent)
        self.states[member] = state._replace(condition=Condition.NEEDED, report=report)
        # Its group was read on the assumption that it would leave.
        roll = self._survey.rolls[member.entry.group]
        if not self._pairing.is_intact(member):
            recovery = self.recoveries.get(roll.group)
            recovery = recovery or self.enter_context(self._survey.recover(roll))
            self.recoveries[roll.group] = recovery
            is_lost = bool(recovery.lost_of(member.entry))
            self.contents[member] = Content.LOST if is_lost else Content.RECOVERABLE

    def action_for(self, member: Member) -> Action:
        return action_for(self.states[member], self._consent)

    def read_group(self, roll: Roll) -> None:
        if roll.group in self.groups_read:
            return
        self.groups_read.add(roll.group)
        troubled = [
            member
            for member in roll.members
            if self.action_for(member) is not Action.DROP and not self._pairing.is_intact(member)
        ]
        if not troubled:
            return
        recovery = self.enter_context(self._survey.recover(roll))
        for member in troubled:
            self._examine(member, recovery)
        stays_damaged = any(
            self.contents[member] is Content.RECOVERABLE
            and not self.action_for(member).accepts_a_change
            for member in troubled
        )
        if stays_damaged:
            self.recoveries[roll.group] = recovery
        else:
            recovery.close()

    def _at_a_glance(self, member: Member) -> FileState:
        """By its name, size and time. One that looks changed is only OUTDATED until it is read."""
        survey = self._survey
        entry = member.entry
        place = self._pairing.place_of(member)
        found = survey.tree.files[member.name] if member.name else None
        if survey.tree.is_left_out(place):
            condition = Condition.EXCLUDED
        elif found is None:
            condition = Condition.MISSING
        elif (found.size, found.mtime_ns, found.mode) == (entry.size, entry.mtime_ns, entry.mode):
            condition = Condition.INTACT
        else:
            condition = Condition.OUTDATED
        return FileState(
            survey.tree.path_of(place),
            condition,
            found.size if found else entry.size,
            survey.protection_of(place),
            in_scope=survey.scope.has(place),
            renamed_from=survey.old_path_of(member),
            gone_folder=survey.gone_folder_of(member),
        )

    def _hold_back_names(self) -> set[str]:
        """A missing file that is not dropped keeps its name from the file that now has it.

        That one stays under its old name, which may hold back another in turn. Returns those names.
        """
        tree = self._survey.tree
        held: set[str] = set()
        old_names = {member.entry.name for member in self.states}
        for member, state in self.states.items():
            if member.name is None and action_for(state, self._consent) is not Action.DROP:
                place = self.names[member]
                if place in old_names or place in held or place in tree.files:
                    self.names[member] = member.entry.name
                held.add(self.names[member])

        by_name = {member.name: member for member in self.states if member.is_renamed}
        pending = list(held)
        while pending:
            if renamed := by_name.get(pending.pop()):
                old_name = renamed.entry.name
                self.names[renamed] = old_name
                state = self.states[renamed]
                self.states[renamed] = state._replace(in_scope=False, renamed_from=None)
                held.add(old_name)
                pending.append(old_name)
        return held

    def _new_file(self, name: str, held: set[str]) -> FileState:
        survey = self._survey
        path = survey.tree.path_of(name)
        size = survey.tree.files[name].size
        state = FileState(path, Condition.NEW, size, survey.protection_of(name))
        if not is_safe(name):
            return _failed(state, "a set cannot hold this name")
        if name in held:
            return _failed(state, "its name is still another file's in the set: use --update")
        # Found only when writing, this would cost its group a second pass.
        if not survey.tree.seems_readable(name):
            survey.tree.digest(name)
            if refusal := survey.tree.refusal(name):
                return _failed(state, refusal.message)
        return state

    def _needs_a_look(self, member: Member) -> bool:
        """This reads the file, if it may have changed."""
        survey = self._survey
        state = self.states[member]
        if state.condition is Condition.EXCLUDED:
            return self._consent is not Consent.ADD_ONLY
        if member.name is None:
            return True
        is_taken_on_trust = (
            self._pairing.looks_unchanged(member)
            and self._consent is not Consent.FORCE
            and not survey.scope.names_itself(member.name)
            and not survey.tree.has_been_read(member.name)
            and survey.tree.seems_readable(member.name)
        )
        return not is_taken_on_trust and not self._pairing.is_intact(member)

    def _is_worn(self, roll: Roll) -> bool:
        store = self._survey.store
        return roll.has_gaps or store.has_roster(roll.group) or not store.has_parity(roll.group)

    def _examine(self, member: Member, recovery: Recovery) -> None:
        state = self.states[member]
        entry = member.entry
        lost = recovery.lost_of(entry)
        self.contents[member] = Content.LOST if lost else Content.RECOVERABLE
        if state.condition is Condition.EXCLUDED:
            return
        if member.name is None:
            report = describe_missing(
                state.path, size=entry.size, lost=lost, margin=recovery.margin
            )
            self.states[member] = state._replace(report=report)
            return
        try:
            evidence = recovery.evidence_on(entry, state.path)
        except OSError as error:
            cause = failure(state.path, error).message
            self.states[member] = _failed(state, f"{cause}; it stays protected as it was")
            if lost:
                self.contents[member] = Content.UNREAD
            return
        if not evidence.is_intact:  # It may have read differently the first time.
            verdict = classify(evidence)
            report = describe(state.path, evidence.findings, verdict, state.protection)
            condition = condition_of(evidence, verdict)
            self.states[member] = state._replace(condition=condition, report=report)


def _failed(state: FileState, reason: str) -> FileState:
    report = Report(state.path, "error", message=reason)
    return state._replace(condition=Condition.FAILED, report=report)
