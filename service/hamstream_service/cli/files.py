"""The commands for files. Each imports the library when it runs, so that all start quickly."""

from typing import Annotated

import typer

from hamstream_service import units
from hamstream_service.cli.common import (
    Json,
    example,
    expanded,
    group,
    one_path,
    option,
    read,
)

app = group()

# More processes than any machine has cores is a slip of the hand.
_MAX_JOBS = 256

Input = Annotated[
    str, typer.Argument(metavar="FILE|-", help="Standard input if left out.", show_default=False)
]
Paths = Annotated[
    list[str], typer.Argument(metavar="PATH", help="Files, or folders to go through.")
]
Out = Annotated[str | None, option("OUT|-", "Where to write.", "-o", "--output")]
Force = Annotated[bool, typer.Option("--force", help="Overwrite the output.")]
Jobs = Annotated[
    int, typer.Option("--jobs", "-j", metavar="N", min=1, max=_MAX_JOBS, help="Files at a time.")
]
Redundancy = Annotated[
    str | None, option("SHARE", "How much parity to add, 2% to 50% [default: 7%].", "--redundancy")
]
Format = Annotated[
    int | None, option("1|2", "Format 1 is weaker, but hamstream 1.0 reads it.", "--format")
]
Parity = Annotated[
    str | None,
    option("FOLDER", "Where the set is, if not in the folder that it protects.", "--parity"),
]
Exclude = Annotated[
    list[str] | None,
    option("PATTERN", "Leave out what matches, as in .gitignore. May be repeated.", "--exclude"),
]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Say what would be done; write nothing.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print nothing when all is well.")]


def _limit(flag: str, text: str | None) -> int | float | None:
    return None if text is None else read(flag, units.parse_limit, text)


def _share(flag: str, text: str | None) -> float | None:
    return None if text is None else read(flag, units.parse_share, text)


def _size(flag: str, text: str | None) -> int | None:
    return None if text is None else read(flag, units.parse_size, text)


@app.command(
    epilog=example("hamstream wrap photos.tar", "tar c photos | hamstream wrap > photos.tar.ham")
)
def wrap(
    file: Input = "-",
    *,
    out: Out = None,
    force: Force = False,
    redundancy: Redundancy = None,
    version: Format = None,
    r: Annotated[int | None, option("R", "Format 1: its code, 2 (strongest) to 12.", "-r")] = None,
    code: Annotated[
        str, option("extended|hamming", "Format 1: hamming drops a parity bit.", "--code")
    ] = "extended",
    sector: Annotated[str | None, option("SIZE", "Format 1: the medium's unit of loss.")] = None,
    burst: Annotated[str | None, option("SIZE", "Format 1: the longest hole to survive.")] = None,
) -> None:
    """Write FILE.ham: the data, with what it takes to repair it."""
    from hamstream.format import choose_settings
    from hamstream_service.files import convert

    settings = choose_settings(
        r=r,
        extended=read("--code", units.parse_code, code),
        sector=_size("--sector", sector),
        burst=_size("--burst", burst),
        redundancy=_share("--redundancy", redundancy),
        version=version,
    )
    raise typer.Exit(convert.wrap(one_path(file), out, settings, force=force))


@app.command(
    epilog=example("hamstream unwrap photos.tar.ham", "hamstream unwrap < photos.tar.ham | tar x")
)
def unwrap(
    file: Input = "-",
    *,
    out: Out = None,
    force: Force = False,
    salvage: Annotated[
        bool,
        typer.Option("--salvage", help="If part is lost, write the rest, with zeros in the gaps."),
    ] = False,
    as_json: Json = False,
) -> None:
    """Get the data back from FILE.ham, correcting any damage."""
    from hamstream_service.files import convert

    code = convert.unwrap(one_path(file), out, force=force, salvage=salvage, as_json=as_json)
    raise typer.Exit(code)


@app.command(
    epilog=example(
        "hamstream protect ~/Pictures --set --exclude '*.tmp'", "hamstream protect thesis.pdf"
    )
)
def protect(
    paths: Paths,
    *,
    update: Annotated[bool, typer.Option("--update", help="Take in edits and deletions.")] = False,
    force: Annotated[
        bool,
        typer.Option("--force", help="With --update, accept rot too. Name just the file."),
    ] = False,
    max_missing: Annotated[
        str | None,
        option(
            "SHARE|N", "Stop if more files, or bytes, are gone [default: 40%].", "--max-missing"
        ),
    ] = None,
    max_changed: Annotated[
        str | None,
        option("SHARE|N", "Stop if more files, or bytes, have changed.", "--max-changed"),
    ] = None,
    dry_run: DryRun = False,
    redundancy: Redundancy = None,
    version: Format = None,
    as_set: Annotated[
        bool,
        typer.Option("--set", help="Protect a folder as a whole, so that missing files come back."),
    ] = False,
    rebuild: Annotated[
        bool, typer.Option("--rebuild", help="Verify a set's files, and make all its parity anew.")
    ] = False,
    parity: Parity = None,
    exclude: Exclude = None,
    jobs: Jobs = 1,
    quiet: Quiet = False,
    as_json: Json = False,
) -> None:
    """Store what it takes to repair files, and leave them as they are.

    That is FILE.hampar beside each file, or with --set one recovery set in FOLDER/.hamstream.
    """
    from hamstream.files import Limits, ProtectRequest
    from hamstream_service.files import batch
    from hamstream_service.files.display import DisplayOptions

    request = ProtectRequest(
        update=update,
        force=force,
        dry_run=dry_run,
        limits=Limits(
            max_missing=_limit("--max-missing", max_missing),
            max_changed=_limit("--max-changed", max_changed),
        ),
        exclude=exclude or (),
        redundancy=_share("--redundancy", redundancy),
        version=version,
        as_set=as_set,
        rebuild=rebuild,
        parity=parity,
    )
    options = DisplayOptions(as_json=as_json, quiet=quiet)
    raise typer.Exit(batch.run(request, expanded(paths), options, jobs=jobs))


@app.command(epilog=example("hamstream verify --map photos.tar.ham", "hamstream verify ~/Pictures"))
def verify(
    paths: Paths,
    *,
    draw: Annotated[bool, typer.Option("--map", help="Draw where the damage lies.")] = False,
    scrub: Annotated[
        str | None,
        option("SHARE", "Check this much of a set: what has waited longest.", "--scrub"),
    ] = None,
    parity: Parity = None,
    exclude: Exclude = None,
    jobs: Jobs = 1,
    quiet: Quiet = False,
    as_json: Json = False,
) -> None:
    """Check wrapped and protected files on the disk, changing none of them.

    It exits 0 if all is well, 1 if the damage can be repaired, 3 if it cannot, and 4 for files
    that were edited or are not protected.
    """
    from hamstream.files import VerifyRequest
    from hamstream_service.files import batch
    from hamstream_service.files.display import DisplayOptions

    request = VerifyRequest(exclude=exclude or (), parity=parity, scrub=_share("--scrub", scrub))
    options = DisplayOptions(as_json=as_json, quiet=quiet, draw_map=draw)
    raise typer.Exit(batch.run(request, expanded(paths), options, jobs=jobs))


@app.command(epilog=example("hamstream repair ~/Pictures", "hamstream repair --undo notes.txt"))
def repair(
    paths: Paths,
    *,
    force: Annotated[
        bool, typer.Option("--force", help="Revert edits too, and cut what follows a wrapped file.")
    ] = False,
    undo: Annotated[bool, typer.Option("--undo", help="Take back the last repair.")] = False,
    no_undo: Annotated[
        bool, typer.Option("--no-undo", help="Keep no record, so this cannot be taken back.")
    ] = False,
    copy: Annotated[
        str | None, option("COPY", "Take what is lost from a second copy.", "--from")
    ] = None,
    output: Annotated[
        str | None,
        option("FOLDER", "Write a repaired copy here; leave the original alone.", "-o", "--output"),
    ] = None,
    dry_run: DryRun = False,
    parity: Parity = None,
    exclude: Exclude = None,
    jobs: Jobs = 1,
    quiet: Quiet = False,
    as_json: Json = False,
) -> None:
    """Put wrapped and protected files right, in place or in a copy."""
    from hamstream.files import RepairRequest
    from hamstream_service.files import batch
    from hamstream_service.files.display import DisplayOptions

    request = RepairRequest(
        force=force,
        undo=undo,
        no_undo=no_undo,
        dry_run=dry_run,
        exclude=exclude or (),
        parity=parity,
        copy=copy,
        output=output,
    )
    options = DisplayOptions(as_json=as_json, quiet=quiet)
    raise typer.Exit(batch.run(request, expanded(paths), options, jobs=jobs))


@app.command(epilog=example("hamstream info photos.tar.ham", "hamstream info ~/Pictures"))
def info(
    path: Annotated[str, typer.Argument(metavar="PATH")],
    *,
    list_files: Annotated[bool, typer.Option("--list", help="List the files of a set.")] = False,
    parity: Parity = None,
    as_json: Json = False,
) -> None:
    """Show how a wrapped file, one with a sidecar, or a tree with a set is protected."""
    from hamstream_service.files.info import show_info

    code = show_info(one_path(path), parity=parity, list_files=list_files, as_json=as_json)
    raise typer.Exit(code)


@app.command(epilog=example("hamstream damage photos.tar.ham -o hurt.ham --ber 1e-6 --hole 256K"))
def damage(
    file: Annotated[str, typer.Argument(metavar="FILE")],
    *,
    out: Annotated[str, option("OUT", "Where to write.", "-o", "--output")],
    ber: Annotated[str, option("P", "Flip each bit with this chance.")] = "0",
    hole: Annotated[str, option("SIZE", "Zero a run of this many bytes.")] = "0",
    at: Annotated[
        str | None, option("SIZE", "Where the hole starts [default: by the seed].")
    ] = None,
    sectors: Annotated[
        str, option("SHARE", "Fill this share of 4 KiB sectors with garbage.")
    ] = "0",
    truncate: Annotated[str, option("SIZE", "Cut this much from the end.")] = "0",
    seed: Annotated[int, option("N", "The same seed gives the same damage.")] = 0,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write a damaged copy of any file, to see what survives."""
    from hamstream_service.files.damage import FileFaults, write_damaged_copy

    faults = FileFaults(
        ber=read("--ber", units.parse_rate, ber),
        hole=read("--hole", units.parse_size, hole),
        hole_start=_size("--at", at),
        bad_sector_share=read("--sectors", units.parse_rate, sectors),
        truncate=read("--truncate", units.parse_size, truncate),
        seed=seed,
    )
    write_damaged_copy(one_path(file), out, faults, force=force, as_json=as_json)
