"""One seeded trial of the promise for a recovery set."""

import os
import shutil
from collections import Counter
from random import Random

import hamstream
from tests.files.trials import damage

_TIME = 1_700_000_000


def _contents(tree):
    return {path.name: path.read_bytes() for path in tree.iterdir() if path.is_file()}


def _write(path, data, time=_TIME):
    path.write_bytes(data)
    os.utime(path, (time, time))


def _plant(random, tree):
    shutil.rmtree(tree, ignore_errors=True)
    tree.mkdir()
    twin = random.randbytes(300)
    for number in range(random.randint(1, 6)):
        size = int(10 ** random.uniform(0, 4.5)) - 1
        data = random.choice([random.randbytes(size), random.randbytes(size), bytes(size), twin])
        _write(tree / f"file{number}", data)
    hamstream.protect(tree, set=True, redundancy=random.choice([0.07, 0.07, 0.15, 0.5]))


def _spoil(random, tree, original):
    """Returns the names of the files that were edited, and the old name of each renamed one."""
    edited, renamed = set(), {}
    for name in random.sample(sorted(original), random.randint(1, min(3, len(original)))):
        path, data, kind = tree / name, original[name], random.randrange(6)
        if kind == 0:
            path.unlink()
        elif kind == 1:
            _write(path, data + b"an edit", _TIME + 12_345)
            edited.add(name)
        else:
            if kind == 2:
                path = path.rename(tree / f"moved-{name}")
                renamed[path.name] = name
            _write(path, damage(random, data))
    for path in sorted((tree / ".hamstream").iterdir()):
        if random.random() < 0.25:
            path.write_bytes(damage(random, path.read_bytes()))
    return edited, renamed


def run_set_trial(seed, folder):
    """Returns "right" or "refused". Any broken promise fails an assertion."""
    random, tree = Random(seed), folder / "tree"
    _plant(random, tree)
    original = _contents(tree)
    edited, renamed = _spoil(random, tree, original)
    hurt = _contents(tree)
    report = hamstream.repair(tree)
    now = _contents(tree)
    statuses = {os.path.basename(each.path): each.status for each in report.files}
    usual = statuses.get(tree.name, "clean")  # the tree is named when the whole set is unreadable
    assert now.keys() >= hurt.keys(), "a repair took a file away"
    for name, data in now.items():
        right, status = original[renamed.get(name, name)], statuses.get(name, usual)
        if name in edited:
            assert data == hurt[name], "a repair reverted an edit"
        elif data != right and not (name in renamed and data in original.values()):
            # A renamed file that has come to equal another may be taken for that one.
            assert name in hurt, "a missing file came back wrong"
            assert report.status not in ("clean", "repaired")
            assert status not in ("clean", "repaired"), name
            assert all(byte in pair for byte, *pair in zip(data, hurt[name], right, strict=False))
    if report.status in ("clean", "repaired"):
        assert Counter(now.values()) >= Counter(original.values())
    if now != hurt and random.random() < 0.2:
        hamstream.repair(tree, undo=True)
        assert _contents(tree) == hurt
    return "right" if report.status in ("clean", "repaired", "modified") else "refused"
