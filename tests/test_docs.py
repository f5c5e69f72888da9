"""The manual's short examples run, and its references are complete.

`console` blocks are run, and must print the lines shown; `pycon` blocks are doctests; `python`
blocks are programs, or pytest files if they define a test. `sh` blocks run long, or need root.
"""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer.main

import hamstream
from hamstream_service.cli.app import app
from tests.support import HAMSTREAM, ROOT, free_port, noise_bytes, tool

README = ROOT / "README.md"
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [README, *MANUAL]
COMMAND_AND_OUTPUT = re.compile(r"^\$ (.*)\n((?:[^$].*\n|\n)*)", re.MULTILINE)


def blocks(page, kind):
    return re.findall(rf"^```{kind}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def pages_with(kind):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if blocks(page, kind)], ids=lambda page: page.name
    )


def with_hamstream():
    return os.environ | {"PATH": f"{Path(HAMSTREAM).parent}:{os.environ['PATH']}"}


def plant_the_manuals_files():
    Path("photos.tar").write_bytes(noise_bytes(8 << 20))
    Path("Pictures").mkdir()
    for name in "abc":
        Path(f"Pictures/{name}.jpg").write_bytes(noise_bytes(1 << 20))
    for first in range(1, 101):
        lines = [f"{number}\n" for number in range(first, 901)]
        Path(f"Pictures/note{first}.txt").write_text("".join(lines))


@pages_with("console")
def test_commands_print_what_the_page_shows(page, here):
    plant_the_manuals_files()
    session = "".join(blocks(page, "console"))
    for command, shown in COMMAND_AND_OUTPUT.findall(session):
        result = subprocess.run(
            command,
            shell=True,
            env=with_hamstream(),
            text=True,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        matches = doctest.OutputChecker().check_output(shown, result.stdout, doctest.ELLIPSIS)
        assert matches, f"{command}\n{result.stdout}"


def test_the_readmes_link_works_as_pasted(here, sockets):
    tool("curl")
    Path("album").mkdir()
    Path("album/page1.txt").write_bytes(noise_bytes(100_000))
    [script] = [block for block in blocks(README, "sh") if "proxy" in block]
    ports = {port: str(free_port()) for port in re.findall(r"\b[78]0\d\d\b", script)}
    script = re.sub(r"\b[78]0\d\d\b", lambda port: ports[port[0]], script)
    said = subprocess.check_output(
        ["sh", "-c", script + "wait"], env=with_hamstream() | {"no_proxy": "*"}, text=True
    )
    assert "intact" in said
    assert re.search(r"corrected.bits +[1-9]", said)


@pages_with("pycon")
def test_python_sessions_print_what_the_page_shows(page, here):
    session = "\n".join(blocks(page, "pycon"))
    test = doctest.DocTestParser().get_doctest(
        session, globs={}, name=page.name, filename=str(page), lineno=0
    )
    assert doctest.DocTestRunner().run(test).failed == 0


@pages_with("python")
def test_programs_run(page, here):
    for program in blocks(page, "python"):
        Path("test_example.py").write_text(program)
        runner = ["-m", "pytest", "-q"] if "def test_" in program else []
        assert subprocess.run([sys.executable, *runner, "test_example.py"]).returncode == 0


def commands(command, words=()):
    yield words, command
    for name, below in getattr(command, "commands", {}).items():
        yield from commands(below, (*words, name))


def test_every_command_has_an_example():
    for words, command in commands(typer.main.get_command(app)):
        assert f"hamstream {' '.join(words)}" in command.epilog


def test_every_command_and_flag_is_in_the_reference():
    reference = (ROOT / "docs/cli.md").read_text()
    for words, command in commands(typer.main.get_command(app)):
        assert " ".join(words) in reference
        names = [name for parameter in command.params for name in parameter.opts]
        for flag in names:
            if flag.startswith("-"):
                assert re.search(rf"(?<![\w-]){flag}(?![\w-])", reference), flag


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs/api.md").read_text()
    names = [*hamstream.__all__, *hamstream.Report._fields]
    assert [name for name in names if f"`{name}" not in reference] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


def test_links_lead_somewhere():
    for page in [*PAGES, ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md"]:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name}: {name}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {name}#{anchor}"


def test_the_readme_lists_every_page():
    assert [page.name for page in MANUAL if f"docs/{page.name}" not in README.read_text()] == []
