"""`protect` of a tree with a set: makes the set, or brings it up to date.

A group is renewed only from content that is known to be right. Every file that it keeps is checked
against its digest, and one that has rotted goes in as the parity remembers it, so that it can still
be repaired. If that cannot be had, the group stays as it is, and only its edited files move on.
"""

from __future__ import annotations

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress

from hamstream.buffers import MIB
from hamstream.errors import FileError
from hamstream.files.policy.verdict import Verdict
from hamstream.files.report import Progress, Report, Status, failure
from hamstream.files.run.protect import CLOCK_TICK, ProtectOptions, refusal_of
from hamstream.files.run.set_check import renamed
from hamstream.files.sets.location import Location, has_manifest
from hamstream.files.sets.manifest import Entry, Folder, Group, Manifest, is_safe
from hamstream.files.sets.pairing import Matching, Member
from hamstream.files.sets.recovery import Recovery
from hamstream.files.sets.store import Store
from hamstream.files.sets.tree import Scope, Tree
from hamstream.files.sets.writer import GroupWriter, Item, dealt
from hamstream.files.walk import Remark, Skipped

SMALL_GROUP = 32 * MIB
_LARGE_PART = 0.4  # of the files or of their bytes


class Update(ExitStack):
    def __init__(
        self,
        location: Location,
        scope: Scope,
        excludes: Sequence[str],
        options: ProtectOptions,
        progress: Progress,
    ) -> None:
        super().__init__()
        self._store, self._scope, self._options = Store(location.folder), scope, options
        self._progress = progress
        self._old = self._store.load() if has_manifest(location.folder) else Manifest()
        self._redundancy = self._old.redundancy
        if options.strength.redundancy and (options.update or not self._old.groups):
            self._redundancy = round(options.strength.redundancy, 4)
        self._excludes = [*(each for each in self._old.excludes if each not in excludes), *excludes]
        self._tree = Tree(location, self._excludes, scope)
        self._tree.list()
        self._matching = Matching(self._old, self._tree)
        self._matching.follow_renames()
        self._kept: list[tuple[Group, list[Entry]]] = []
        self._items: list[Item] = []
        self._reports: dict[str, Report] = {}  # by name, where there is something to say
        self._dropped = 0

    def outcomes(self) -> Iterator[Report | Skipped | Remark]:
        self._require_most_of_it()
        groups = list(zip(self._old.groups, self._matching.by_group(), strict=True))
        # The smallest comes last, when it is known whether there is anything to merge it with.
        smallest = min(groups, key=lambda each: each[0].size, default=None)
        for group, members in sorted(groups, key=lambda each: each is smallest):
            growing = bool(self._items) or any(map(self._scope.has, self._matching.new))
            self._consider(group, members, growing and group.size < SMALL_GROUP)
        for name in filter(self._scope.has, self._matching.new):
            self._add(name)
        manifest = self._commit()
        for entry in manifest.files:
            if entry.name not in self._reports and self._scope.has(entry.name):
                yield Report(self._tree.path(entry.name), "protected", size=entry.size)
        yield from self._reports.values()
        yield from self._tree.others
        yield Remark(self._tree.root, self._summary(manifest))

    def _summary(self, manifest: Manifest) -> str:
        dropped = f"; {self._dropped:,} deleted or excluded since were dropped" * bool(
            self._dropped
        )
        asked = self._options.strength.redundancy
        other = "; add --update to change its redundancy" * (
            round(asked or self._redundancy, 4) != self._redundancy
        )
        return f"its set is in {self._store.folder}{dropped}{other}"

    def _is_excluded(self, member: Member) -> bool:
        return member.name is None and self._tree.excludes.match(member.entry.name)

    def _require_most_of_it(self) -> None:
        members = [each for each in self._matching.members if not self._is_excluded(each)]
        gone = [
            each.entry for each in members if each.name is None and self._scope.has(each.entry.name)
        ]
        size = sum(each.entry.size for each in members)
        share = max(
            len(gone) / max(1, len(members)), sum(each.size for each in gone) / max(1, size)
        )
        if share >= _LARGE_PART and (len(gone) > 1 or share == 1) and not self._options.force:
            raise FileError(
                f"{len(gone):,} of the {len(members):,} files in its set are gone, so nothing was "
                "changed: is a disk not mounted? If you deleted them, use --update --force"
            )

    def _consider(self, group: Group, members: list[Member], merge: bool) -> None:
        """Keep the group, or send its files on to new ones."""
        matching, update = self._matching, self._options.update
        changed = [each for each in members if self._has_changed(each)]
        worn = sum(each.entry.size for each in members) < group.size
        worn |= not os.path.exists(self._store.path_of(group))
        renew = (
            merge or self._redundancy != self._old.redundancy or (update and bool(changed or worn))
        )
        unsound = [each for each in members if not self._is_sound(each)] if renew else changed
        staying: dict[str, Item | None] = {}  # None for what is past recovery
        leaving = set()
        if unsound:
            recovery = self.enter_context(Recovery(self._store, group, matching, members, None))
            for member in unsound:
                if self._is_accepted(member, recovery):
                    leaving.add(member.entry.name)
                elif renew and not recovery.lost_of(member.entry):
                    staying[member.entry.name] = Item(
                        self._entry(member), recovery.content(member.entry)
                    )
                else:
                    staying[member.entry.name] = None
            if not any(staying.values()):
                recovery.close()
        rest = [each for each in members if each.entry.name not in leaving]
        if renew and None not in staying.values():
            self._items += [
                staying.get(each.entry.name) or Item(self._entry(each)) for each in rest
            ]
        elif rest:
            self._kept.append((group, [self._entry(each) for each in rest]))
        for member in rest:
            if member.is_renamed and member.name and member.name not in self._reports:
                report = Report(self._tree.path(member.name), "protected", size=member.entry.size)
                self._reports[member.name] = renamed(report, member, self._tree)

    def _has_changed(self, member: Member) -> bool:
        if not self._scope.has(member.name or member.entry.name):
            return False
        unchanged = self._matching.looks_unchanged(member) and not member.tentative
        if unchanged and not (self._options.force and member.name and not self._scope.is_whole):
            return self._matching.may_be_unsound(member)
        return not self._is_sound(member)

    def _is_sound(self, member: Member) -> bool:
        with suppress(PermissionError):
            return self._matching.is_sound(member)
        raise FileError(
            f"{self._tree.path(member.name or '')} cannot be read, so nothing was changed"
        )

    def _is_accepted(self, member: Member, recovery: Recovery) -> bool:
        """Whether the file is to be dropped, or protected as it now is. If not, say why."""
        options, entry = self._options, member.entry
        may = options.update and self._scope.has(member.name or entry.name)
        with ExitStack() as stack:
            judgement = member.name and stack.enter_context(recovery.judge(member))
        if judgement and member.name:
            if may and (options.force or judgement.verdict is Verdict.EDIT):
                self._add(member.name)
                return True
            report = refusal_of(judgement.report, judgement.verdict)
            self._reports[member.name] = renamed(report, member, self._tree)
            return False
        # Another file has taken its name, and two entries cannot have the same.
        if may or entry.name in self._tree.files or entry.name in self._tree.folders:
            if not may:
                raise FileError(f"{self._tree.path(entry.name)} has been replaced: use --update")
            self._dropped += 1
            return True
        if self._scope.has(entry.name) and not self._is_excluded(member):
            message = "it is missing: `repair` brings it back, and `protect --update` drops it"
            status: Status = "lost" if recovery.lost_of(entry) else "repairable"
            path = self._tree.path(entry.name)
            self._reports[entry.name] = Report(path, status, message=message, missing=True)
        return False

    def _entry(self, member: Member) -> Entry:
        """Under its present name; and if it is unchanged, with its present time and mode."""
        entry, found = member.entry, self._matching.found(member)
        if member.name is None or found is None:
            return entry
        if self._options.update and not self._matching.may_be_unsound(member):
            return Entry(member.name, *found, *entry[4:])
        return entry._replace(name=member.name)

    def _add(self, name: str) -> None:
        if is_safe(name):
            self._items.append(Item(Entry(name, *self._tree.files[name], b"", 0, 0)))
        else:
            path = self._tree.path(name)
            self._reports[name] = failure(path, FileError("a set cannot hold this name"))

    def _commit(self) -> Manifest:
        newest = max((item.entry.mtime_ns for item in self._items), default=0) / 1e9
        # An edit within the same tick would keep its time, and later be taken for rot.
        time.sleep(CLOCK_TICK if 0 <= time.time() - newest < CLOCK_TICK else 0)
        order = {group.id: number for number, group in enumerate(self._old.groups)}
        groups = sorted(self._kept, key=lambda each: order[each[0].id])
        writer = GroupWriter(self._store, self._tree, self._redundancy, self._progress)
        groups += filter(None, map(writer.write, dealt(self._items)))
        self._reports.update(writer.failures)
        files = [
            entry if entry.group == number else entry._replace(group=number)
            for number, (_, entries) in enumerate(groups)
            for entry in entries
        ]
        if self._kept and self._redundancy != self._old.redundancy:
            raise FileError("its redundancy cannot change while files are lost: see `verify`")
        manifest = Manifest(
            *(self._old.generation, self._redundancy, self._excludes),
            *([group for group, _ in groups], self._folders(files), files),
        )
        if (
            manifest != self._old
            or self._store.damaged
            or self._store.is_behind
            or not self._old.generation
        ):
            self._store.save(manifest)
        self._store.sweep(manifest)
        return manifest

    def _folders(self, files: list[Entry]) -> list[Folder]:
        """Those that there are, and those that are missing and have not been let go."""
        folders = {name: Folder(name, *found[1:]) for name, found in self._tree.folders.items()}
        taken = {entry.name for entry in files}
        for folder in self._old.folders:
            let_go = self._options.update and self._scope.has(folder.name)
            moved = self._matching.home_of(f"{folder.name}/") != f"{folder.name}/"
            if not (let_go or moved):
                folders.setdefault(folder.name, folder)
        return [
            each for name, each in sorted(folders.items()) if is_safe(name) and name not in taken
        ]
