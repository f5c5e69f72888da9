"""Finds the state of each file in a set, for `protect`, reading as little as it can.

A file whose size and time are as recorded is taken to be intact, unless it was named or `--force`
would accept its rot. That is safe because the writer checks each extent that it moves to a new
group, and has the file looked at here if one is wrong.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Container, Iterable, Iterator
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
from hamstream.files.sets.layout import ContentState
from hamstream.files.sets.manifest import Entry, Group, is_safe
from hamstream.files.sets.pairing import SetMember
from hamstream.files.sets.survey import Survey
from hamstream.files.sets.tree import FoundFile


class SetReview(ExitStack):
    """The state of each file of a set in one update. It learns more as files are read."""

    def __init__(self, survey: Survey, consent: Consent) -> None:
        super().__init__()
        self._survey = survey
        self._pairing = survey.pairing
        self._consent = consent
        self.states = {
            member: self._state_from_metadata(member)
            for member in self._pairing.members
            if not self._is_as_recorded(member)
        }
        """The states of the members that are not as recorded. In a large tree they are few."""
        self.mismatched: dict[SetMember, None] = {}  # Those that were read, and are not intact.
        self.contents: dict[int, ContentState] = {}  # Of their extents that are not intact.
        self.groups_read: set[int] = set()
        self._groups_decoded: set[int] = set()
        self._held_names: dict[SetMember, str] = {}
        held = self._hold_back_names()
        self.new_files = {name: self._obstacle_to(name, held) for name in survey.new_names()}
        """The new files, each with the reason why it cannot be added, if there is one."""
        self.recovery = self.enter_context(survey.recovery(self._is_still_wanted))

    def name_of(self, member: SetMember) -> str:
        """The member's name in the new manifest, where no two entries can have the same."""
        return self._held_names.get(member) or self._pairing.current_name_of(member)

    def action_for(self, member: SetMember) -> Action:
        state = self.states.get(member)
        return action_for(state, self._consent) if state else Action.KEEP

    def state_of(self, member: SetMember) -> FileState:
        return self.states.get(member) or self._state_from_metadata(member)

    def notable_states(self) -> Iterator[FileState]:
        """The states of all files but the members that are just as they were recorded."""
        yield from self.states.values()
        survey = self._survey
        for name, obstacle in self.new_files.items():
            size = survey.tree.files[name].size
            path = survey.tree.path_of(name)
            state = FileState(path, Condition.NEW, size, survey.protection_of(name))
            yield _failed(state, obstacle) if obstacle else state

    def unchanged_members(self) -> Iterator[SetMember]:
        return (member for member in self._pairing.members if member not in self.states)

    def read_what_may_have_changed(self) -> None:
        """Examine the files that cannot be taken on trust, and the groups that may be renewed."""
        survey = self._survey
        self.examine(filter(self._needs_reading, self._pairing.members))
        for number, group in enumerate(survey.manifest.groups):
            if not self._may_need_renewal(group):
                continue
            if any(map(self._is_in_scope, survey.members_in(group))):
                self.read_group(number)

    def read_group(self, number: int) -> None:
        self.examine(self._damaged_in(number))

    def examine_again(self, names: Container[str]) -> None:
        """Examine afresh the members with these names, which have not read as they should."""
        members = [member for member in self._pairing.members if member.name in names]
        for member in members:
            self._survey.tree.refresh(member.name or "")
            self.mismatched.pop(member, None)
        self.examine(members)

    def examine(self, members: Iterable[SetMember]) -> None:
        """Read these members, and then any others that are damaged in the groups decoded."""
        pending = deque(filter(self._is_mismatched, members))
        while pending:
            member = pending.popleft()
            if member not in self.mismatched:
                self._examine(member)
            if len(self.recovery.groups) > len(self._groups_decoded):
                for number in self.recovery.groups.keys() - self._groups_decoded:
                    self._groups_decoded.add(number)
                    pending.extend(filter(self._is_mismatched, self._damaged_in(number)))

    def keep_needed_twins(self) -> None:
        """A file may not leave the set while a damaged twin that stays can be had only from it."""
        leaving = {
            member: None
            for member in self.states
            if member.name and member.entry.size and self.action_for(member).gives_up_content
        }
        one_for_each_content = {member.entry.digest: member for member in leaving}
        for example in one_for_each_content.values():
            twins = list(self._survey.donors.twins_of(example))
            dependent = next((each for each in twins if self._depends_on(each, leaving)), None)
            if dependent:
                for member in filter(leaving.__contains__, twins):
                    self._mark_needed(member, self.state_of(dependent))

    def _depends_on(self, twin: SetMember, leaving: Container[SetMember]) -> bool:
        """Whether `twin` stays in the set, and can be repaired only from one of `leaving`."""
        if self.action_for(twin).gives_up_content or self._pairing.is_intact(twin):
            return False
        self.examine([twin])
        # An edit is meant, and two edited twins must not each wait for the other.
        is_edited = self.state_of(twin).condition is Condition.EDITED
        if is_edited or self.recovery.lost_of(twin):
            return False
        with self._survey.recovery(lambda member: False, without=leaving) as recovery:
            return bool(recovery.lost_of(twin))

    def _mark_needed(self, member: SetMember, dependent: FileState) -> None:
        state = self.state_of(member)
        report = describe_needed(state, dependent)
        self.states[member] = state._replace(condition=Condition.NEEDED, report=report)
        # It was taken to be leaving, and so may not have been read.
        if not self._pairing.is_intact(member):
            self.mismatched[member] = None
            self._note_contents(member, if_lost=ContentState.LOST)

    def _damaged_in(self, number: int) -> list[SetMember]:
        """The members with damage in this group. Only their extents in it are read."""
        survey = self._survey
        self.groups_read.add(number)
        damaged: dict[SetMember, None] = {}
        for extent in survey.manifest.groups[number].extents:
            member = survey.donors.member_with(extent)
            if self._is_still_wanted(member) and not survey.donors.is_in_place(extent):
                damaged[member] = None
        return list(damaged)

    def _is_in_scope(self, member: SetMember) -> bool:
        state = self.states.get(member)
        return state.in_scope if state else self._survey.is_in_scope(member)

    def _is_still_wanted(self, member: SetMember) -> bool:
        return self.action_for(member) is not Action.DROP

    def _is_mismatched(self, member: SetMember) -> bool:
        """Whether a member that stays differs from its entry. This reads its file."""
        return self._is_still_wanted(member) and not self._pairing.is_intact(member)

    def _is_as_recorded(self, member: SetMember) -> bool:
        tree = self._survey.tree
        entry = member.entry
        if member.name != entry.name or tree.is_left_out(entry.name):
            return False
        return _has_same_metadata(tree.files[entry.name], entry)

    def _state_from_metadata(self, member: SetMember) -> FileState:
        """A member's state by its name, size, time and mode.

        One that looks changed is only OUTDATED until it has been read.
        """
        survey = self._survey
        entry = member.entry
        name = self._pairing.current_name_of(member)
        found = survey.tree.files[member.name] if member.name else None
        if survey.tree.is_left_out(name):
            condition = Condition.EXCLUDED
        elif found is None:
            condition = Condition.MISSING
        elif _has_same_metadata(found, entry):
            condition = Condition.INTACT
        else:
            condition = Condition.OUTDATED
        return FileState(
            survey.tree.path_of(name),
            condition,
            found.size if found else entry.size,
            survey.protection_of(name),
            in_scope=survey.scope.has(name),
            renamed_from=survey.old_path_of(member),
            gone_folder=survey.gone_folder_of(member),
        )

    def _hold_back_names(self) -> set[str]:
        """A missing file that is not dropped keeps its name from the file that now has it.

        That one stays under its old name, which may hold back another in turn. Returns those names.
        """
        tree = self._survey.tree
        members = self._pairing.members
        missing = [each for each in members if each.name is None and self._is_still_wanted(each)]
        held: set[str] = set()
        old_names = {member.entry.name for member in members} if missing else set()
        for member in missing:
            name = self._pairing.current_name_of(member)
            if name in old_names or name in held or name in tree.files:
                self._held_names[member] = member.entry.name
            held.add(self.name_of(member))

        if not held:
            return held
        by_name = {member.name: member for member in members if member.is_renamed}
        pending = list(held)
        while pending:
            if renamed := by_name.get(pending.pop()):
                old_name = renamed.entry.name
                self._held_names[renamed] = old_name
                state = self.state_of(renamed)
                self.states[renamed] = state._replace(in_scope=False, renamed_from=None)
                held.add(old_name)
                pending.append(old_name)
        return held

    def _obstacle_to(self, new_name: str, held: set[str]) -> str | None:
        """Why a new file cannot be added, or None if it can."""
        tree = self._survey.tree
        if not is_safe(new_name):
            return "a set cannot hold this name"
        if new_name in held:
            return "its name is still another file's in the set: use --update"
        # Found only when writing, this would cost its groups a second pass.
        if not tree.seems_readable(new_name):
            tree.digest(new_name)
            if refusal := tree.refusal(new_name):
                return refusal.message
        return None

    def _needs_reading(self, member: SetMember) -> bool:
        survey = self._survey
        state = self.states.get(member)
        if not self._is_in_scope(member) or (state and state.condition is Condition.EXCLUDED):
            return False
        is_taken_on_trust = (
            member.name is not None
            and self._pairing.looks_unchanged(member)
            and self._consent is not Consent.FORCE
            and not survey.scope.is_named(member.name)
            and not survey.tree.has_been_read(member.name)
            and survey.tree.seems_readable(member.name)
        )
        return not is_taken_on_trust

    def _may_need_renewal(self, group: Group) -> bool:
        store = self._survey.store
        return group.is_aside or store.has_roster(group) or not store.has_parity(group)

    def _examine(self, member: SetMember) -> None:
        self.mismatched[member] = None
        self._note_contents(member, if_lost=ContentState.LOST)
        state = self.state_of(member)
        if state.condition is not Condition.EXCLUDED:
            self.states[member] = self._state_of_mismatched(member, state)

    def _state_of_mismatched(self, member: SetMember, state: FileState) -> FileState:
        if member.name is None:
            content = self.recovery.content_of(member)
            size = member.entry.size
            report = describe_missing(
                state.path, size=size, lost=content.lost, margin=content.margin
            )
            return state._replace(report=report)
        try:
            evidence = self.recovery.evidence_on(member, state.path)
        except OSError as error:
            self._note_contents(member, if_lost=ContentState.UNREAD)
            cause = failure(state.path, error).message
            return _failed(state, f"{cause}; it stays protected as it was")
        if evidence.is_intact:  # It may have read differently the first time.
            return state
        verdict = classify(evidence)
        report = describe(state.path, evidence.findings, verdict, state.protection)
        return state._replace(condition=condition_of(evidence, verdict), report=report)

    def _note_contents(self, member: SetMember, *, if_lost: ContentState) -> None:
        """Record whether the parity rebuilds each of the member's damaged extents."""
        survey = self._survey
        for extent in survey.manifest.extents.of_file(member.number):
            if not survey.donors.is_in_place(extent):
                is_lost = bool(self.recovery.lost_of_extent(extent))
                self.contents[extent] = if_lost if is_lost else ContentState.RECOVERABLE


def _has_same_metadata(found: FoundFile, entry: Entry) -> bool:
    return (
        found.size == entry.size and found.mtime_ns == entry.mtime_ns and found.mode == entry.mode
    )


def _failed(state: FileState, reason: str) -> FileState:
    report = Report(state.path, "error", message=reason)
    return state._replace(condition=Condition.FAILED, report=report)
