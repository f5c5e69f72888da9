"""Turns all that a run found into commands that can be pasted, from the top down.

The invariant is that no command can harm a file other than the one that it is about:

- Repairs come first, so that nothing else is built on damage.
- `--force` and `--update` give something up, and so are only ever suggested for one file. The one
  exception repeats the user's own update, with the limit that it needs.
- A command for a folder is plain `repair` or `protect`, and only if the run saw all of that folder.
- Otherwise, giving up what is missing is only a comment: it may have moved out of the run's sight.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from enum import Enum, auto
from operator import attrgetter
from typing import NamedTuple

from hamstream.files.policy.bundles import Bundle, by_folder, lies_in
from hamstream.files.policy.commands import Protection, command, quoted, quoted_path
from hamstream.files.policy.describe import flags_to_pass
from hamstream.files.policy.guards import DEFAULT_LIMITS, Limits, Stop
from hamstream.files.policy.outcomes import Result, Stopped
from hamstream.files.policy.summary import Rename, bundle_renames
from hamstream.files.policy.update_plan import Consent
from hamstream.files.report import Report

_RESTORE = "restore it from a backup, or use repair --from"


class Invocation(NamedTuple):
    """The command that was run."""

    paths: Sequence[str]
    excludes: Sequence[str] = ()
    consent: Consent | None = None  # None unless it was `protect`.
    limits: Limits = DEFAULT_LIMITS
    flags: Sequence[str] = ()  # The other flags of `protect`, but never --force.


class Suggestion(NamedTuple):
    """One line of advice: a command with its comment, or a comment alone."""

    command: str | None
    comment: str

    def __str__(self) -> str:
        return f"{self.command}  # {self.comment}" if self.command else f"# {self.comment}"


class Need(Enum):
    """What a file needs, in the order in which that is best done."""

    REPAIR = auto()
    REVERT = auto()  # It has a new time, and looks like rot.
    RESTORE = auto()  # It is missing, and its parity cannot bring it back.
    SALVAGE = auto()  # It is there, and partly lost.
    ACCEPT = auto()
    MOVE_SIDECAR = auto()
    RECORD_NAME = auto()
    PROTECT = auto()
    RETRY = auto()


def need_of(result: Result) -> Need | None:
    """What should be done about this file, or None if all is well."""
    report = result.report
    if report.status == "error":
        return Need.RETRY
    if report.status == "lost":
        return Need.RESTORE if report.missing else Need.SALVAGE
    if result.sidecar_is_elsewhere and report.status not in ("protected", "repaired"):
        # Named alone, the file might be judged by a sidecar that is another's.
        return Need.MOVE_SIDECAR
    if report.status == "repairable":
        return Need.REPAIR
    if report.status == "modified":
        return Need.REVERT if report.looks_like_rot else Need.ACCEPT
    if report.status == "unprotected":
        return Need.PROTECT
    if report.status == "clean" and report.renamed_from and result.protection.set_root:
        return Need.RECORD_NAME
    return None


def advise(
    invocation: Invocation,
    results: Iterable[Result],
    *,
    stops: Iterable[Stopped] = (),
    unfinished_sets: Sequence[str] = (),
) -> list[Suggestion]:
    """The lines of advice that end a run, in the order in which to follow them.

    `unfinished_sets` are trees in which a first `protect --set` did not get to its end.
    """
    needs: dict[Need | None, list[Result]] = defaultdict(list)
    for result in results:
        needs[need_of(result)].append(result)
    suggestions = [
        *_repair(invocation, needs[Need.REPAIR]),
        *map(_revert, needs[Need.REVERT]),
        *_restore(needs[Need.RESTORE]),
        *map(_salvage, needs[Need.SALVAGE]),
        *map(_accept, needs[Need.ACCEPT]),
        *_move_sidecars(invocation, needs[Need.MOVE_SIDECAR]),
        *_record_names(needs[Need.RECORD_NAME]),
        *_protect(invocation, needs[Need.PROTECT], unfinished_sets),
        *(_retry(invocation, result) for result in needs[Need.RETRY]),
        *(_pass_guard(invocation, stop) for stop in stops),
    ]
    return list(dict.fromkeys(suggestions))


def _repair(invocation: Invocation, results: Sequence[Result]) -> Iterator[Suggestion]:
    # `protect` does not read every file, so it cannot know what else a folder's repair would do.
    has_unread_files = invocation.consent is not None
    files = [result for result in results if result.is_file]
    for bundle in _bundles(invocation, files, unread_files_matter=has_unread_files):
        is_missing = all(result.report.missing for result in bundle.items)
        what = "missing" if is_missing else "damaged"
        yield Suggestion(_command_for_bundle("repair", bundle), _counted(bundle, what))
    for result in results:
        if not result.is_file:
            # To name a set's own folder is to name its tree.
            words = " ".join(["repair", *_exclude_flags(invocation)])
            what = "missing" if result.report.missing else "damaged"
            yield Suggestion(_command_for_result(words, result), what)


def _revert(result: Result) -> Suggestion:
    path = result.report.path
    otherwise = "if you changed it: " + command("protect --update --force", path, result.protection)
    if not result.report.margin:
        look = command("verify --map", path, result.protection)
        return Suggestion(look, f"ruined: restore it from a backup; {otherwise}")
    revert = command("repair --force", path, result.protection)
    return Suggestion(revert, f"looks like rot; {otherwise}")


def _restore(results: Sequence[Result]) -> Iterator[Suggestion]:
    for bundle in _by_protection_and_folder(results):
        count = len(bundle.items)
        what = "is gone" if count == 1 else f"has lost {count:,} files"
        yield Suggestion(None, f"{quoted_path(bundle.path)} {what}: {_options_for_missing(bundle)}")
    for protection, missing in _by_protection(results).items():
        if protection.set_root and any(result.exposes_others for result in missing):
            # Without --update the limit gives up nothing, and only lets the run go ahead.
            renew = command(
                f"protect --max-missing {len(missing)}", protection.set_root, protection
            )
            yield Suggestion(renew, "meanwhile gives the other files fresh parity")


def _options_for_missing(bundle: Bundle[Result]) -> str:
    """How to get these missing files back, and how to give them up."""
    first = bundle.items[0]
    is_one_file = len(bundle.items) == 1
    if sidecar := first.protection.sidecar:
        give_up = f"rm {quoted_path(sidecar)}" if is_one_file else "delete their sidecars"
        return (
            f"restore it, or verify a folder that has its new place too; to give it up: {give_up}"
        )
    restore = "restore it from a backup and repair again, or use repair --from"
    if is_one_file or first.gone_folder:
        give_up = _command_for_bundle("protect --update", bundle)
        return f"{restore}; to give it up: {give_up}"
    return f"{restore}; protect --update gives up those that you name"


def _salvage(result: Result) -> Suggestion:
    path = result.report.path
    protection = result.protection
    if not result.is_file:
        return Suggestion(None, f"{quoted_path(path)}: its line above says what to do")
    if result.exposes_others:
        comment = f"partly lost: {_RESTORE}. Meanwhile this gives the other files fresh parity"
        return Suggestion(command("protect", path, protection), comment)
    if protection.sidecar or protection.set_root:
        return Suggestion(command("verify --map", path, protection), f"partly lost: {_RESTORE}")
    salvage = command("unwrap --salvage", path, protection)
    return Suggestion(salvage, "partly lost: restore it instead, if you can")


def _accept(result: Result) -> Suggestion:
    return Suggestion(command("protect --update", result.report.path, result.protection), "edited")


def _move_sidecars(invocation: Invocation, results: Sequence[Result]) -> Iterator[Suggestion]:
    """Only a run over the old places and the new ones finds the sidecars again."""
    if not results:
        return
    places = [path for each in results for path in _old_and_new_path(each.report)]
    tops = [top for top in invocation.paths if any(lies_in(place, top) for place in places)]
    # Both verbs move sidecars. But a set in one of those folders would remember the patterns.
    is_damaged = any(result.report.status == "repairable" for result in results)
    verb = "repair" if is_damaged or invocation.excludes else "protect"
    words = " ".join([verb, *_exclude_flags(invocation)])
    yield Suggestion(command(words, tops, Protection()), "moves sidecars after renamed files")
    for result in results:
        if result.report.status == "modified":
            path = quoted_path(result.report.path)
            yield Suggestion(None, f"{path} has changed too: verify again after that")


def _record_names(results: Sequence[Result]) -> Iterator[Suggestion]:
    for protection, inside in _by_protection(results).items():
        renames = [Rename(*_old_and_new_path(result.report)) for result in inside]
        for bundle in bundle_renames(renames):
            yield Suggestion(command("protect", bundle.path, protection), "renamed")


def _protect(
    invocation: Invocation, results: Sequence[Result], unfinished_sets: Sequence[str]
) -> Iterator[Suggestion]:
    elsewhere = results
    for root in unfinished_sets:
        words = " ".join(["protect --set", *_exclude_flags(invocation)])
        comment = "its set was never finished; add any other flags that you gave then"
        yield Suggestion(command(words, root, Protection()), comment)
        elsewhere = [result for result in elsewhere if not lies_in(result.report.path, root)]
    # Plain `protect` accepts nothing, so it does not matter what else is in a folder.
    for bundle in _bundles(invocation, elsewhere, unread_files_matter=False):
        protect = _command_for_bundle("protect", bundle)
        yield Suggestion(protect, _counted(bundle, "not protected"))


def _retry(invocation: Invocation, result: Result) -> Suggestion:
    """Repeat the command for the one path on which it failed."""
    words = ["verify"]
    if invocation.consent is not None:
        # A share of one file is all or nothing, so the limits are for folders.
        limits = [] if result.is_file else _limit_flags(invocation.limits)
        words = [*_protect_words(invocation), *limits]
        if result.is_file and "--rebuild" in words:  # That has been done, but for this file.
            words.remove("--rebuild")
    again = _command_for_result(" ".join(words), result)
    return Suggestion(again, "once the error above is put right")


def _pass_guard(invocation: Invocation, stopped: Stopped) -> Suggestion:
    """Repeat a stopped update, with the limits that let just this plan through."""
    stop = stopped.stop
    consent = invocation.consent or Consent.ADD_ONLY
    untripped = Limits(
        max_missing=None if stop.gone or stop.unmounted else invocation.limits.max_missing,
        max_changed=None if stop.changed else invocation.limits.max_changed,
    )
    words = [*_protect_words(invocation), *_limit_flags(untripped), *flags_to_pass(stop, consent)]
    again = command(" ".join(words), stopped.paths, stopped.protection)
    otherwise = _remedy_for_accident(stop)
    # Nobody asked to give anything up, or there would be nothing left, or it is surely a mistake.
    if consent is Consent.ADD_ONLY or stop.gone == stop.protected or stop.unmounted:
        return Suggestion(None, f"{otherwise}; or, if that was meant: {again}")
    return Suggestion(again, f"only if that was meant: if not, {otherwise}")


def _remedy_for_accident(stop: Stop) -> str:
    if stop.unmounted:
        return f"first mount {' and '.join(map(quoted_path, stop.unmounted))}"
    if stop.excluded:
        return "take the pattern back with --exclude '!PATTERN'"
    return "first mount or restore the files" if stop.missing else "restore the files"


def _protect_words(invocation: Invocation) -> list[str]:
    update = [] if invocation.consent is Consent.ADD_ONLY else ["--update"]
    return ["protect", *update, *invocation.flags, *_exclude_flags(invocation)]


def _exclude_flags(invocation: Invocation) -> list[str]:
    return [f"--exclude {quoted(pattern)}" for pattern in invocation.excludes]


def _limit_flags(limits: Limits) -> list[str]:
    given = {"--max-missing": limits.max_missing, "--max-changed": limits.max_changed}
    flags = []
    for flag, limit in given.items():
        if isinstance(limit, int):
            flags.append(f"{flag} {limit}")
        elif limit is not None:
            flags.append(f"{flag} {100 * limit:g}%")
    return flags


def _bundles(
    invocation: Invocation, results: Sequence[Result], *, unread_files_matter: bool
) -> Iterator[Bundle[Result]]:
    """Bundle by folder where the run saw all of the folder, and otherwise file by file."""
    for bundle in _by_protection_and_folder(results):
        was_named = any(lies_in(bundle.path, top) for top in invocation.paths)
        is_gone = bundle.items[0].gone_folder is not None  # So it has no file that went unread.
        if (is_gone or not unread_files_matter) and was_named and not invocation.excludes:
            yield bundle
        else:
            yield from (Bundle(result.report.path, [result]) for result in bundle.items)


def _by_protection_and_folder(results: Sequence[Result]) -> Iterator[Bundle[Result]]:
    for inside in _by_protection(results).values():
        yield from by_folder(
            inside, path_of=attrgetter("report.path"), whole_folder_of=attrgetter("gone_folder")
        )


def _by_protection(results: Sequence[Result]) -> dict[Protection, list[Result]]:
    """Group the files that one command can reach: those of one set, or those of none."""
    grouped: dict[Protection, list[Result]] = defaultdict(list)
    for result in results:
        grouped[result.protection._replace(sidecar=None)].append(result)
    return grouped


def _command_for_result(words: str, result: Result) -> str:
    return command(words, result.command_paths or result.report.path, result.protection)


def _command_for_bundle(words: str, bundle: Bundle[Result]) -> str:
    return command(words, bundle.path, bundle.items[0].protection)


def _counted(bundle: Bundle[Result], what: str) -> str:
    return what if len(bundle.items) == 1 else f"{len(bundle.items):,} files {what}"


def _old_and_new_path(report: Report) -> tuple[str, str]:
    return report.renamed_from or report.path, report.path
