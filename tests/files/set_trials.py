"""One seeded trial of the promise for a recovery set."""

import os
import shutil
from collections import Counter
from random import Random

import hamstream
from tests.files.trials import damage

_TIME = 1_700_000_000


# What may befall a file. Plain damage is as likely as the rest together.
_MISHAPS = ("deleted", "edited", "renamed and damaged", "damaged", "damaged", "damaged")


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


def _change_files(random, tree, original):
    """Returns the names of the files that were edited, and the old name of each renamed one."""
    edited = set()
    old_names = {}
    count = random.randint(1, min(3, len(original)))
    for name in random.sample(sorted(original), count):
        path = tree / name
        mishap = random.choice(_MISHAPS)
        if mishap == "deleted":
            path.unlink()
        elif mishap == "edited":
            _write(path, original[name] + b"an edit", time=_TIME + 12_345)
            edited.add(name)
        else:
            if mishap == "renamed and damaged":
                path = path.rename(tree / f"moved-{name}")
                old_names[path.name] = name
            _write(path, damage(random, original[name]))
    return edited, old_names


def _damage_the_set(random, tree):
    for path in sorted((tree / ".hamstream").iterdir()):
        if random.random() < 0.25:
            path.write_bytes(damage(random, path.read_bytes()))


def _assert_no_new_wrong_byte(data, *, damaged, right):
    for byte, damaged_byte, right_byte in zip(data, damaged, right, strict=False):
        assert byte in (damaged_byte, right_byte)


def run_set_trial(seed, folder):
    """Returns "right" or "refused". Any broken promise fails an assertion."""
    random = Random(seed)
    tree = folder / "tree"
    _plant(random, tree)
    original = _contents(tree)
    edited, old_names = _change_files(random, tree, original)
    _damage_the_set(random, tree)
    damaged = _contents(tree)

    report = hamstream.repair(tree)
    now = _contents(tree)
    statuses = {os.path.basename(each.path): each.status for each in report.files}
    # The report names the tree itself when the whole set is unreadable.
    default_status = statuses.get(tree.name, "clean")
    assert now.keys() >= damaged.keys(), "a repair took a file away"
    for name, data in now.items():
        right = original[old_names.get(name, name)]
        # A renamed file that has come to equal another may be taken for that one.
        equals_another = name in old_names and data in original.values()
        if name in edited:
            assert data == damaged[name], "a repair reverted an edit"
        elif data != right and not equals_another:
            assert name in damaged, "a missing file came back wrong"
            assert report.status not in ("clean", "repaired")
            assert statuses.get(name, default_status) not in ("clean", "repaired"), name
            _assert_no_new_wrong_byte(data, damaged=damaged[name], right=right)
    if report.status in ("clean", "repaired"):
        assert Counter(now.values()) >= Counter(original.values())

    if now != damaged and random.random() < 0.2:
        hamstream.repair(tree, undo=True)
        assert _contents(tree) == damaged
    return "right" if report.status in ("clean", "repaired", "modified") else "refused"
