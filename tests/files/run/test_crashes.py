"""A repair or an undo that is cut short leaves the file no worse, and can be finished."""

import itertools
import os
import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

import hamstream
from hamstream.storage import apply, journal, output
from tests.files.crash import killed_at
from tests.files.run.damage import DAMAGE
from tests.files.trees import LONG_AGO, has_content, put
from tests.support import IN_MEMORY, KIB, noise_bytes, overwrite, rot, sidecar

pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")

SECTOR = 4096
# A small file keeps each of the many repairs short. It needs more parity than the default.
SIZE = 256 * KIB
REDUNDANCY = 0.15
# No repair here has nearly so many steps.
MAX_STEPS = 99
CASES = list(itertools.product(["wrapped", "protected"], DAMAGE))


class Scene:
    """A damaged file, its sidecar if it has one, and the records of its repairs, in one folder."""

    def __init__(self, top, kind, damage):
        self._top = top
        self._folder = top / "scene"
        self.state_home = self._folder / "state"
        data = noise_bytes(SIZE)
        if kind == "wrapped":
            self.path = self._folder / "a.ham"
            put(self.path, hamstream.wrap(data, redundancy=REDUNDANCY), LONG_AGO)
        else:
            self.path = self._folder / "photo"
            put(self.path, data, LONG_AGO)
            hamstream.protect(self.path, redundancy=REDUNDANCY)
        self.intact = self.contents()
        self.damaged = {
            path: damage(right) if path == self.path else overwrite(right, 100, b"rot")
            for path, right in self.intact.items()
        }
        self._saved = []

    def contents(self):
        paths = [self.path, sidecar(self.path)]
        return {path: path.read_bytes() for path in paths if path.exists()}

    def is_intact(self):
        return self.contents() == self.intact

    def is_as_damaged(self):
        return self.contents() == self.damaged

    def has_old_time(self):
        return self.path.stat().st_mtime_ns == LONG_AGO

    def damage(self):
        for path, data in self.damaged.items():
            put(path, data, LONG_AGO)

    def save(self):
        self._saved.append(shutil.copytree(self._folder, self._top / str(len(self._saved))))

    def each_saved(self):
        """Put the folder back as it was at each `save` in turn, and yield the number of that."""
        for number, saved in enumerate(self._saved):
            shutil.rmtree(self._folder)
            shutil.copytree(saved, self._folder)
            yield number


@contextmanager
def new_scene(kind, damage_name):
    with (
        tempfile.TemporaryDirectory(dir=IN_MEMORY) as top,
        pytest.MonkeyPatch.context() as monkeypatch,
    ):
        scene = Scene(Path(top), kind, DAMAGE[damage_name])
        monkeypatch.setenv("XDG_STATE_HOME", str(scene.state_home))
        yield scene


@pytest.fixture(scope="module", params=CASES, ids=", ".join)
def saved_crashes(request):
    """A scene that was saved after a repair was killed at each step, and after one that was not."""
    with new_scene(*request.param) as scene:
        for step in range(MAX_STEPS + 1):
            shutil.rmtree(scene.state_home, ignore_errors=True)
            scene.damage()
            was_killed = killed_at(step, lambda: hamstream.repair(scene.path, force=True))
            scene.save()
            if not was_killed:
                break
        assert 8 <= step < MAX_STEPS
        yield scene


@pytest.fixture
def crashes(saved_crashes, state, monkeypatch):
    """The same, with the scene's own records in place of those that `state` gives each test."""
    monkeypatch.setenv("XDG_STATE_HOME", str(saved_crashes.state_home))
    return saved_crashes


def is_no_worse(found, damaged, right):
    """Whether every byte is either as it was or right, even within a torn write."""
    for start in range(0, len(found), SECTOR):
        place = slice(start, start + SECTOR)
        if found[place] in (damaged[place], right[place]):
            continue
        for byte, old, new in itertools.zip_longest(found[place], damaged[place], right[place]):
            if byte not in (None, old, new):
                return False
    return True


def undo_what_was_done(scene):
    # A second repair may have changed the sidecar alone, and so take an undo of its own.
    for _ in range(2):
        if not has_content(scene.path, scene.damaged[scene.path]):
            hamstream.repair(scene.path, undo=True)


def test_a_killed_repair_leaves_no_byte_worse(crashes):
    path = crashes.path
    for step in crashes.each_saved():
        assert is_no_worse(path.read_bytes(), crashes.damaged[path], crashes.intact[path]), step


def test_a_killed_repair_can_be_undone(crashes):
    for step in crashes.each_saved():
        undo_what_was_done(crashes)
        assert has_content(crashes.path, crashes.damaged[crashes.path]), step


def test_a_killed_repair_can_be_finished_and_then_undone(crashes):
    path = crashes.path
    has_grown = len(crashes.damaged[path]) > len(crashes.intact[path])
    for step in crashes.each_saved():
        assert hamstream.repair(path, force=has_grown).status in ("repaired", "clean"), step
        assert crashes.is_intact(), step
        assert crashes.has_old_time(), step
        undo_what_was_done(crashes)
        assert has_content(path, crashes.damaged[path]), step


@pytest.mark.parametrize(("kind", "damage_name"), CASES)
def test_a_killed_undo_can_be_finished(kind, damage_name):
    with new_scene(kind, damage_name) as scene:
        for step in range(MAX_STEPS + 1):
            scene.damage()
            hamstream.repair(scene.path, force=True)
            was_killed = killed_at(step, lambda: hamstream.repair(scene.path, undo=True))
            if not scene.is_as_damaged() or not scene.has_old_time():
                hamstream.repair(scene.path, undo=True)
            assert scene.is_as_damaged(), step
            if not was_killed:
                break
    assert 4 <= step < MAX_STEPS


def record_disk_events(monkeypatch, state):
    """Returns a list, to which each write, flush and rename from now on is added."""
    events = []

    def spy(module, name, describe):
        original = getattr(module, name)

        def call(*arguments, **keywords):
            events.append(describe(*arguments))
            return original(*arguments, **keywords)

        monkeypatch.setattr(module, name, call)

    def role_of(descriptor):
        path = Path(os.readlink(f"/proc/self/fd/{descriptor}"))
        role = "record" if path.is_relative_to(state.parent) else "file"
        return f"{role}'s folder" if path.is_dir() else role

    spy(os, "fsync", lambda descriptor: f"flush {role_of(descriptor)}")
    spy(os, "replace", lambda old, new: "done" if new.endswith(".done") else "write file")
    spy(apply, "write_all", lambda file, _: "write file")
    spy(output, "write_all", lambda file, _: f"fill {role_of(file.fileno())}")
    return events


@pytest.mark.parametrize("damage_name", ["in place", "moved"])
def test_the_record_is_on_the_disk_before_the_first_write_and_the_file_before_the_end(
    photo, damage_name, state, monkeypatch
):
    """This is what a power cut needs, and what killing a process cannot show."""
    rot(photo, DAMAGE[damage_name])
    events = record_disk_events(monkeypatch, state)
    hamstream.repair(photo)

    writes = [place for place, event in enumerate(events) if event == "write file"]
    after_record = events[events.index("fill record") : writes[0]]
    after_writes = events[writes[-1] + 1 : events.index("done")]
    assert after_record.index("flush record") < after_record.index("flush record's folder")
    is_replaced = "fill file" in events
    if is_replaced:
        assert "flush file" in events[events.index("fill file") : writes[0]]
        assert "flush file's folder" in after_writes
    else:
        assert "flush file" in after_writes


def cut_short(path):
    """Kill a repair just after it has begun to write."""
    before = path.read_bytes()
    for step in itertools.count():
        shutil.rmtree(journal.state_folder(), ignore_errors=True)
        assert killed_at(step, lambda: hamstream.repair(path))
        if path.read_bytes() != before:
            return


def test_an_unfinished_repair_is_no_edit_but_an_edit_after_it_is(photo):
    rot(photo, lambda data: overwrite(data, 0, b"garbage" * 2000))
    cut_short(photo)
    assert sorted(os.listdir(photo.parent)) == ["photo", "photo.hampar"]
    assert hamstream.verify(photo).status == "repairable"
    assert hamstream.protect(photo, update=True).status == "repairable"

    photo.write_bytes(overwrite(photo.read_bytes(), 500_000, b"edit"))
    assert hamstream.repair(photo).status == "modified"


@pytest.mark.parametrize("words", [b"new words", b"some longer text"])
def test_an_edit_within_the_damage_of_an_unfinished_repair_is_kept(tmp_path, words):
    path = tmp_path / "note"
    path.write_bytes(b"some text")
    hamstream.protect(path)
    rot(path, lambda _: b"sOme tEXt")
    cut_short(path)
    assert hamstream.verify(path).status != "modified"

    path.write_bytes(words)
    assert hamstream.repair(path).status == "modified"
