"""The commands that hamstream suggests are safe to paste, and do what they say."""

import os
import re
import resource
import shutil
import subprocess
from pathlib import Path
from random import Random

import pytest

import hamstream
from tests.files.trees import (
    advice_in,
    contents,
    either_kind,
    flip_in_a_copy,
    follow,
    plant_files,
    plant_library,
    protected_library,
    put,
    statuses,
    zero,
)
from tests.support import HAMSTREAM, MIB, flip, overwrite, rot, run

SMALL = {"folders": 3, "each": 4}


@either_kind
@pytest.mark.parametrize("words", ["verify", "repair", "protect --update"])
def test_an_edit_of_one_bit_is_accepted_for_that_file_alone(here, as_set, words):
    protected_library(as_set, **SMALL)
    flip_in_a_copy("t/a00/1.jpg")
    said = run(*words.split(), "t", code=4).said
    accepting = set(re.findall(r"protect --update --force[^`\n]*", said))
    assert accepting == {"protect --update --force t/a00/1.jpg"}


def test_a_lost_folder_gets_one_line_that_gives_nothing_up(here):
    right = protected_library()
    shutil.move("t/a03", "backup")
    advice = advice_in(run("verify", "t", code=3))
    [line] = [each for each in advice if "a03" in each]
    assert line.startswith("# t/a03 has lost 20 files: restore it")
    follow(advice)
    shutil.move("backup", "t/a03")
    assert hamstream.verify("t").status == "clean"
    assert contents() == right


@pytest.mark.parametrize("verb", ["verify", "protect"])
def test_a_folder_that_can_come_back_gets_one_command(here, verb):
    plant_library("t/notes", folders=2, each=2, size=99)
    right = protected_library(**SMALL)
    shutil.rmtree("t/notes")
    advice = advice_in(run(verb, "t", code=None))
    assert advice == ["hamstream repair t/notes  # 4 files missing"]
    follow(advice)
    assert contents() == right


def test_the_advice_on_large_lost_files_gets_past_the_guard(here):
    plant_library("t/videos", folders=1, each=2, size=900_000)
    protected_library(folders=1, each=40)
    shutil.rmtree("t/videos")
    follow(advice_in(run("verify", "t", code=3)))
    os.unlink("t/a00/1.jpg")
    assert sorted(statuses(hamstream.repair("t")).values()) == ["lost", "lost", "repaired"]


def test_no_command_deletes_the_sidecar_of_a_file_that_has_moved_out_of_sight(here):
    protected_library(as_set=False, **SMALL)
    os.rename("t/a00/1.jpg", "t/a01/moved.jpg")
    flip("t/a01/moved.jpg")
    follow(advice_in(run("verify", "t/a00", code=3)))
    assert statuses(hamstream.repair("t")) == {"t/a01/moved.jpg": "repaired"}


def test_a_mistyped_parity_folder_points_to_the_real_one(here):
    plant_library(**SMALL)
    hamstream.protect("t", parity="parity")
    message = run("verify", "t", "--parity", "partiy", code=4).said.splitlines()[0]
    assert message.endswith(f"its set is in {here / 'parity'}")


def test_the_advice_on_a_lost_file_gives_the_others_their_margin_back(here):
    put("t/video", Random(1).randbytes(2 * MIB))
    protected_library()
    zero("t/video", 1_900_000)
    follow(advice_in(run("verify", "t", code=3)))
    os.unlink("t/a00/1.jpg")
    assert statuses(hamstream.repair("t")) == {"t/a00/1.jpg": "repaired", "t/video": "lost"}


@either_kind
def test_much_damage_in_a_folder_gets_one_command(here, as_set):
    right = protected_library(as_set, folders=2, each=12, size=5000)
    for number in range(12):
        flip(f"t/a01/{number}.jpg")
    advice = advice_in(run("verify", "t", code=1))
    assert advice == ["hamstream repair t/a01  # 12 files damaged"]
    follow(advice)
    assert contents() == right


@either_kind
@pytest.mark.parametrize("how", ["named", "excluded"])
def test_no_command_reaches_a_file_that_the_run_did_not_see(here, as_set, how):
    protected_library(as_set, folders=1, each=13, size=5000)
    damaged = [f"t/a00/{number}.jpg" for number in range(12)]
    for path in damaged:
        flip(path)
    rot(Path("t/a00/12.jpg"), lambda data: overwrite(data, 9, b"a tag"))
    words = damaged if how == "named" else ["t", "--exclude", "12.jpg"]
    follow(advice_in(run("verify", *words, code=1)))
    assert statuses(hamstream.verify("t")) == {"t/a00/12.jpg": "repairable"}


def fail_to_protect(*flags):
    """Run a first `protect` on a disk that is full."""

    def fill_the_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

    plant_library(**SMALL)
    put("t/x y.tmp", b"scratch")
    return run("protect", "t", *flags, code=4, preexec_fn=fill_the_disk)


@pytest.mark.parametrize(
    "where", [["--set"], ["--parity", "elsewhere"]], ids=["set", "set elsewhere"]
)
def test_a_first_protect_that_fails_is_repeated_with_its_flags(here, where):
    failed = fail_to_protect(*where, "--redundancy", "30%", "--exclude", "x y.*")
    assert "0 files (0 bytes), 1 error\n" in failed.said
    follow(advice_in(failed))
    os.unlink("t/a00/1.jpg")  # The default redundancy would not bring back a twelfth.
    assert statuses(hamstream.repair("t")) == {"t/a00/1.jpg": "repaired"}


def test_verify_sends_an_unfinished_set_to_be_finished(here):
    fail_to_protect("--set")
    follow(advice_in(run("verify", "t", code=4)))
    assert hamstream.verify("t").status == "clean"
    assert list(Path("t").rglob("*.jpg.hampar")) == []


def test_the_advice_finds_a_set_that_this_user_has_no_note_of(here, state):
    plant_library(**SMALL)
    hamstream.protect("t", parity="elsewhere")
    shutil.rmtree(state)
    flip("t/a00/1.jpg")
    put("t/new", b"new")
    next(Path("elsewhere").glob("manifest-copy*")).unlink()
    follow(advice_in(run("verify", "t", "--parity", "elsewhere", code=4)))
    assert hamstream.verify("t", parity="elsewhere").files == []


def test_the_set_of_another_tree_is_not_taken_for_stray_sidecars(here):
    plant_library("data/t", **SMALL)
    hamstream.protect("data/t", parity="data/parity")
    assert advice_in(run("verify", "data")) == []


def test_the_advice_on_odd_names_can_be_pasted_into_a_shell(here):
    odd = os.fsdecode(b"t/it's \x1b\xff")
    plant_files("t/edited", "t/gone", "t/moved", odd, "t/intact")
    assert hamstream.protect("t").status == "protected"
    flip(odd)
    Path("t/edited").write_text("new text")
    os.unlink("t/gone")
    os.renames("t/moved", "t/-sub/moved")
    Path("t/-sub/new $file").write_text("new")

    _, _, script = run("verify", "t", code=3).said.partition("5 files need attention:\n")
    assert len(script.splitlines()) == 5
    # Giving up the file that is gone is left to the user.
    script += re.search(r"to give it up: (.*)", script)[1]
    search_path = f"{Path(HAMSTREAM).parent}:{os.environ['PATH']}"
    subprocess.run(["bash", "-ec", script], env=os.environ | {"PATH": search_path}, check=True)
    assert "attention" not in run("verify", "t").said
