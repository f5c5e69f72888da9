"""Recovery sets."""

import os
import shutil
import subprocess
import sys
import unicodedata
from contextlib import contextmanager
from pathlib import Path
from random import Random

import pytest

import hamstream
from hamstream.faults import Flips
from hamstream.files.sets import capacity, codec, in_order, manifest
from hamstream.files.sets.revision import revise
from hamstream.files.sets.store import SetStore
from tests.files.crash import killed_at
from tests.files.trees import LONG_AGO, begin_version_1, statuses
from tests.support import HAMSTREAM, KIB, MIB, flip, noise_bytes, overwrite, rot, run, run_json

pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")


def plant(top, folders=10, each=20, size=lambda random: random.randrange(9000)):
    random = Random(0)
    for folder in range(folders):
        Path(top, f"d{folder}").mkdir(parents=True)
        for number in range(each):
            path = Path(top, f"d{folder}/f{number}")
            path.write_bytes(random.randbytes(size(random)))
            path.chmod(random.choice([0o644, 0o600, 0o755, 0o444]))
            os.utime(path, ns=(0, LONG_AGO + random.getrandbits(50)))
        os.utime(f"{top}/d{folder}", ns=(0, LONG_AGO))


def snapshot(top="t"):
    """The content, mode and time of each file."""
    return {
        str(path.relative_to(top)): (
            path.read_bytes(),
            path.stat().st_mode,
            path.stat().st_mtime_ns,
        )
        for path in Path(top).rglob("*")
        if path.is_file() and ".hamstream" not in path.parts
    }


@pytest.fixture
def tree(here):
    plant("t")
    Path("t/big").write_bytes(noise_bytes(5 * MIB))
    os.utime("t/big", ns=(0, LONG_AGO))
    os.mkdir("t/empty")
    assert hamstream.protect("t", set=True).status == "protected"
    return snapshot()


def change(path, how):
    """As `rot`, for a file that may be read-only."""
    mode = os.stat(path).st_mode
    os.chmod(path, 0o600)
    rot(Path(path), how)
    os.chmod(path, mode)


def edit(path, text=b"an edit"):
    change(path, lambda _: text)
    os.utime(path)


_opened = []
sys.addaudithook(lambda event, args: event == "open" and _opened and _opened[0].add(str(args[0])))


@contextmanager
def files_read():
    _opened.append(set())
    try:
        yield (names := set())
    finally:
        names.update(
            each for each in _opened.pop() if each[:2] == "t/" and ".hamstream" not in each
        )


def test_the_cost_on_disk_and_its_privacy(tree):
    own = list(Path("t/.hamstream").iterdir())
    size = sum(len(data) for data, *_ in tree.values())
    assert sum(each.stat().st_size for each in own) <= size * 0.08 + 300 * len(tree) + 64 * KIB
    assert (len(own), {each.stat().st_mode & 0o777 for each in own}) == (3, {0o600})
    assert snapshot() == tree
    assert "100% of its margin" in run("verify", "t").said


def test_every_kind_of_change_is_told_apart_and_repaired(tree):
    change("t/d1/f1", Flips(1e-3))
    change("t/d1/f2", lambda data: bytes(len(data)))
    change("t/big", lambda data: data[:99_999] + data[100_002:])
    edit("t/d2/f1")
    shutil.rmtree("t/d3")
    os.rmdir("t/empty")
    os.rename("t/d4", "t/holiday")
    change("t/holiday/f1", lambda data: bytes(len(data)))
    os.unlink("t/holiday/f2")
    os.rename("t/d5/f1", "t/moved")
    change("t/moved", lambda data: overwrite(data, 5, b"rot"))
    Path("t/new").write_text("new")
    reports = {each["path"][2:]: each for each in run_json("verify", "t", code=4)}
    facts = {name: (r["status"], r["missing"], r["renamed_from"]) for name, r in reports.items()}
    assert facts["d1/f1"] == facts["d1/f2"] == facts["big"] == ("repairable", False, None)
    assert facts["d3/f7"] == facts["empty"] == facts["holiday/f2"] == ("repairable", True, None)
    assert facts["holiday/f0"] == ("clean", False, "t/d4/f0")
    assert facts["moved"] == ("repairable", False, "t/d5/f1")
    assert (facts["d2/f1"][0], facts["new"][0]) == ("modified", "unprotected")
    assert 0.3 < reports["d3/f7"]["margin"] < 0.8
    before = snapshot()
    run("repair", "t", code=4)
    right = {name.replace("d4/", "holiday/"): each for name, each in tree.items()}
    right["moved"] = right.pop("d5/f1")
    assert snapshot() == right | {name: before[name] for name in ("d2/f1", "new")}
    assert (os.stat("t/d3").st_mtime_ns, os.path.isdir("t/empty")) == (LONG_AGO, True)
    run("repair", "--undo", "t")
    assert snapshot() == before
    assert not os.path.exists("t/d3")
    run("repair", "t", code=4)
    run("protect", "--update", "t")
    assert run("verify", "t").said.endswith(" clean\n")


@pytest.mark.parametrize(("count", "size"), [(5000, 4000), (3000, 500)])
def test_scattered_small_files_up_to_4_percent(sockets, count, size):
    """They touch far more than 4% of the sectors."""
    top = Path(sockets)
    plant(top, count // 100, 100, lambda _: size)
    hamstream.protect(top, set=True)
    right = snapshot(top)
    for name in Random(1).sample(sorted(right), count * 38 // 1000):
        os.unlink(top / name)
    assert hamstream.repair(top, no_undo=True).status == "repaired"
    assert snapshot(top) == right


def test_past_the_margin_nothing_wrong_is_made(tree):
    os.unlink("t/big")
    change("t/d1/f1", lambda data: overwrite(data, 0, bytes([data[0] ^ 1])))
    assert statuses(hamstream.repair("t")) == {"t/big": "lost", "t/d1/f1": "repaired"}
    assert snapshot() == {name: each for name, each in tree.items() if name != "big"}


def test_one_file_or_folder_is_checked_alone(tree, monkeypatch):
    flip("t/big")
    with files_read() as read:
        assert hamstream.verify("t/d1").status == hamstream.verify("t/d2/f3").status == "clean"
    assert read == {"t/d2/f3", *(f"t/d1/f{n}" for n in range(20))}
    os.unlink("t/d2/f3")
    os.unlink("t/d1/f3")
    monkeypatch.chdir("t/d2")
    assert "missing" in run("verify", "f3", code=1).said
    assert "No such file" in run("verify", "typo", code=4).said
    run("repair", ".")
    assert statuses(hamstream.verify("..")) == {"../big": "repairable", "../d1/f3": "repairable"}


def test_an_update_of_version_1_reads_only_what_it_must(here, monkeypatch):
    monkeypatch.setattr(capacity, "MAX_GROUP", 100 * KIB)
    monkeypatch.setattr(in_order, "SMALL_GROUP", 20 * KIB)
    plant("t", size=lambda _: 5 * KIB)
    begin_version_1()
    hamstream.protect("t", set=True)
    for act, expected in [
        (lambda: None, set()),
        (lambda: Path("t/new").write_text("new"), {"t/new"}),
        (lambda: Path("t/newer").write_text("newer"), {"t/new", "t/newer"}),
        (lambda: os.rename("t/d1/f1", "t/moved"), {"t/moved"}),
        (
            lambda: os.unlink("t/d2/f1"),
            {"t/new", "t/newer", *(f"t/d2/f{n}" for n in range(20) if n != 1)},
        ),
    ]:
        act()
        with files_read() as read:
            assert hamstream.protect("t", update=True).status == "protected"
        assert read == expected
        assert hamstream.verify("t").files == []
    assert len(os.listdir("t/.hamstream")) == 12


def test_an_update_never_builds_on_a_rotten_neighbour(tree):
    flip("t/big")
    change("t/d1/f1", lambda data: b"")
    os.utime("t/d1/f1")
    edit("t/d2/f1")
    report = hamstream.protect("t", update=True)
    assert statuses(report) == {"t/big": "repairable", "t/d1/f1": "modified"}
    assert hamstream.repair("t", force=True).status == "repaired"
    assert snapshot() == tree | {"d2/f1": snapshot()["d2/f1"]}
    assert Path("t/d2/f1").read_bytes() == b"an edit"


def test_a_group_with_a_loss_stays_while_its_edits_move_on(tree):
    rot(Path("t/big"), lambda data: bytes(len(data)))
    edit("t/d2/f1")
    assert statuses(hamstream.protect("t", update=True)) == {"t/big": "lost"}
    rot(Path("t/big"), lambda _: tree["big"][0])
    assert hamstream.verify("t").status == "clean"
    hamstream.protect("t", update=True)
    assert len(os.listdir("t/.hamstream")) == 3
    flip("t/big")
    assert hamstream.protect("t/big", update=True, force=True).status == "protected"
    assert hamstream.verify("t").status == "clean"


def test_plain_protect_adds_files_and_accepts_nothing(tree):
    edit("t/d2/f1")
    os.unlink("t/d2/f2")
    Path("t/new").write_text("new")
    expected = {"t/d2/f1": "modified", "t/d2/f2": "repairable"}
    assert statuses(hamstream.protect("t")) == statuses(hamstream.verify("t")) == expected
    assert not list(Path("t").rglob("new.hampar"))


def test_files_that_swap_names(tree):
    for old, new in ("f1", "x"), ("f2", "f1"), ("x", "f2"):
        os.rename(f"t/d1/{old}", f"t/d1/{new}")
    change("t/d1/f1", Flips(1e-3))
    assert statuses(hamstream.repair("t")) == {"t/d1/f1": "repaired", "t/d1/f2": "clean"}
    assert snapshot() == tree | {"d1/f1": tree["d1/f2"], "d1/f2": tree["d1/f1"]}
    os.rename("t/d1/f3", "t/d1/f4")
    assert hamstream.protect("t", update=True).status == "protected"
    assert hamstream.verify("t").files == []


def test_a_new_file_is_not_taken_for_a_missing_one_of_its_size(tree):
    Path("t/other").write_bytes(other := noise_bytes(len(tree["d1/f1"][0]), 9))
    os.unlink("t/d1/f1")
    report = hamstream.repair("t", force=True)
    assert statuses(report) == {"t/d1/f1": "repaired", "t/other": "unprotected"}
    assert Path("t/other").read_bytes() == other


@pytest.mark.parametrize("as_set", [True, False])
def test_a_tiny_file_is_not_taken_for_another_that_is_a_bit_away(here, as_set):
    Path("t").mkdir()
    Path("t/one").write_text("1")
    hamstream.protect("t", set=as_set)
    os.rename("t/one", "t/three")
    rot(Path("t/three"), lambda _: b"3")
    hamstream.repair("t")
    assert (Path("t/three").read_text(), Path("t/one").exists()) == ("3", as_set)


def test_a_blank_file_is_not_taken_for_a_missing_one_against_its_name(here):
    Path("t").mkdir()
    for name, data in ("zeros", bytes(95)), ("gone", noise_bytes(38)), ("rest", noise_bytes(9000)):
        Path("t", name).write_bytes(data)
        os.utime(f"t/{name}", ns=(0, LONG_AGO))
    hamstream.protect("t", set=True)
    os.unlink("t/gone")
    rot(Path("t/zeros"), lambda data: data[:38])
    hamstream.repair("t")
    assert not any(Path("t/zeros").read_bytes())
    assert Path("t/gone").read_bytes() == noise_bytes(38)


def test_force_passes_the_guard_on_missing_files(tree):
    for folder in range(6):
        shutil.rmtree(f"t/d{folder}")
    before = {each: each.read_bytes() for each in Path("t/.hamstream").iterdir()}
    assert "not mounted" in run("protect", "--update", "t", code=4).said
    assert before == {each: each.read_bytes() for each in Path("t/.hamstream").iterdir()}
    run("protect", "--update", "--force", "t")
    run("verify", "t")


@pytest.mark.parametrize("first", [True, False])
def test_an_update_killed_at_each_write_leaves_one_set_or_the_other(here, first):
    plant("t", 2, 10)
    for step in range(100):
        shutil.rmtree("t/.hamstream", ignore_errors=True)
        if not first:
            hamstream.protect("t", set=True)
        edit("t/d1/f1", noise_bytes(100 + step, step))
        killed = killed_at(step, lambda: hamstream.protect("t", set=True, update=True))
        seen = set(statuses(hamstream.verify("t")).values())
        assert seen in (set(), {"unprotected" if first else "modified"})
        hamstream.protect("t", set=True, update=True)
        assert (hamstream.verify("t").files, len(os.listdir("t/.hamstream"))) == ([], 3)
        if not killed:
            break
    assert 10 < step < 99


def test_two_updates_at_once(tree):
    for number in range(3):
        Path(f"t/new{number}").write_bytes(noise_bytes(MIB, number))
        os.utime(f"t/new{number}", (0, 0))
    runs = [subprocess.Popen([HAMSTREAM, "protect", "--update", "t"]) for _ in range(3)]
    assert [each.wait() for each in runs] == [0] * 3
    assert (hamstream.verify("t").files, len(os.listdir("t/.hamstream"))) == ([], 3)


@pytest.mark.parametrize("damage", [Flips(1e-4), lambda data: bytes(len(data)), None])
@pytest.mark.parametrize("pattern", ["manifest.ham", "manifest-copy.ham", "group-*"])
def test_the_set_repairs_itself(tree, pattern, damage):
    [path] = Path("t/.hamstream").glob(pattern)
    rot(path, damage) if damage else path.unlink()
    assert statuses(hamstream.verify("t")) == {"t/.hamstream": "repairable"}
    assert hamstream.repair("t").status == "repaired"
    os.unlink("t/d1/f1")
    assert statuses(hamstream.repair("t")) == {"t/d1/f1": "repaired"}


def test_parity_elsewhere_and_a_tree_that_moves(here):
    plant("t")
    Path("t/d1/junk.tmp").touch()
    os.utime("t", (0, 0))
    run("protect", "t", "--parity", "elsewhere", "--exclude", "*.tmp", "--redundancy", "20%")
    assert os.stat("t").st_mtime == 0
    shutil.rmtree("t/d3")
    run("repair", "t/d3")
    subprocess.run(["cp", "-r", "t", "copy"], check=True)
    run("verify", "copy/d1", "--parity", "elsewhere")
    run("protect", "--update", "copy", "--parity", "elsewhere")
    shutil.rmtree("copy/d3")
    run("repair", "copy")
    os.rename("elsewhere", "unmounted")
    assert "is its disk mounted" in run("verify", "t", code=4).said


def test_a_set_is_found_from_above(tree):
    flip("t/big")
    assert statuses(hamstream.repair(".")) == {"./t/big": "repaired"}
    hamstream.protect(".")
    assert not list(Path().rglob("big.hampar"))


def test_odd_names(here):
    plant("t", 1)
    names = [os.fsdecode(b"\xff\x1b\n"), "caf\u00e9/na\u00efve", "caf\u00e9/gone", "n" * 255]
    os.mkdir("t/caf\u00e9")
    for name in names:
        Path("t", name).write_text("some text " + ascii(name))
    hamstream.protect("t", set=True)
    os.renames("t/" + names[1], "t/" + (decomposed := unicodedata.normalize("NFD", names[1])))
    shutil.rmtree("t/caf\u00e9")
    for name in names[0], names[3]:
        os.unlink(Path("t", name))
    report = hamstream.repair("t")
    assert [each.status for each in report.files] == ["repaired"] * 3
    assert sorted(os.listdir(Path("t", decomposed).parent)) == ["gone", Path(decomposed).name]


@pytest.mark.parametrize(
    "name", ["../out", "/tmp/out", "a//b", ".git/hooks/x", ".hamstream/x", "link/out"]
)
def test_a_manifest_cannot_lead_outside_the_tree(tree, name):
    store = SetStore("t/.hamstream")
    old = store.load()
    *others, last = old.files
    revision = revise(old, [*others, last._replace(name=name)], [], old.extents.size)
    groups = list(map(revision.what_stays_of, old.groups))
    store.save(old._replace(files=revision.files, extents=revision.extents, groups=groups))
    os.unlink(f"t/{last.name}")
    os.symlink("..", "t/link")
    said = run("repair", "t", code=4).said
    assert ("no longer a folder" if name == "link/out" else "refused") in said
    assert os.listdir() == ["t"]


def test_a_manifest_that_would_be_refused_is_never_saved(tree):
    store = SetStore("t/.hamstream")
    old = store.load()
    twice = old.files[-1]._replace(name=old.files[0].name)
    with pytest.raises(hamstream.FormatError, match="nothing was changed"):
        store.save(old._replace(files=[*old.files[:-1], twice]))
    assert hamstream.verify("t").status == "clean"


def test_a_newer_manifest_is_newer():
    with pytest.raises(hamstream.NewerFormatError):
        codec.decode(overwrite(codec.encode(manifest.Manifest(version=1)), 7, b"\3"))


def test_two_ruined_trees_make_one_good_one(tree):
    shutil.copytree("t", "copy")
    for top, turn in ("t", 0), ("copy", 1):
        for name in sorted(tree.keys() - {"big"})[turn::2]:
            os.unlink(f"{top}/{name}")
        rot(
            Path(top, "big"), lambda d, at=turn * 2 * MIB: overwrite(d, at, bytes(2 * MIB + 50_000))
        )
    run("verify", "t", code=3)
    run("repair", "t", "--from", "copy")
    assert snapshot() == tree


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("kind", ["wrapped", "protected"])
def test_two_ruined_files_make_one_good_one(here, kind, version):
    data = noise_bytes(3 * MIB)
    os.mkdir("t")
    path = Path("t/a.ham" if kind == "wrapped" else "t/a")
    path.write_bytes(right := hamstream.wrap(data, format=version) if kind == "wrapped" else data)
    hamstream.protect("t", format=version)
    shutil.copytree("t", "copy")
    other = Path("copy", path.name)
    rot(other, lambda d: overwrite(d, MIB + 400_000, Random(0).randbytes(MIB)))
    for source in (other, "copy"):
        rot(path, lambda _: overwrite(right, 440_000, bytes(MIB))[:2_800_000] + right[2_800_009:])
        hurt = path.read_bytes()
        assert hamstream.verify(path).status == hamstream.verify(other).status == "lost"
        run("repair", path, "--from", source)
        assert (path.read_bytes() == right) is True
        hamstream.repair(path, undo=True)
        assert (path.read_bytes() == hurt) is True


def test_many_small_files_suggest_a_set(here):
    plant("t", 2)
    assert "--set" in run("protect", "t").said
    assert "is not one" in run("protect", "--set", "t/d1/f1", code=2).said
