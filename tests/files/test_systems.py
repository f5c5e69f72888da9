"""Disks, mounts, owners and operating systems that are less obliging than a test's own folder."""

import errno
import os
import signal
import stat
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

import hamstream
from hamstream.files import decode
from hamstream.storage import create
from tests.files.trees import NOBODY, as_nobody, has_content, permissions
from tests.support import HAMSTREAM, MIB, flip, noise_bytes, overwrite, rot, run, sidecar, tool

pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")

DATA = noise_bytes(MIB)
DAMAGE = {
    "in place": lambda data: overwrite(data, 0, bytes(9000)),
    "moved": lambda data: data[:99] + data[105:],
}
SUPERUSER = 0
SECTOR = 4096
# The sector that the disk spoils.
BAD_START = 2 * SECTOR
BAD_END = 3 * SECTOR


@contextmanager
def mounted(folder, *words):
    folder.mkdir()
    if os.geteuid() or subprocess.run(["mount", *words, folder], capture_output=True).returncode:
        pytest.skip("this user cannot mount a file system")
    try:
        yield folder
    finally:
        subprocess.run(["umount", folder], check=True)


def test_verify_reads_the_disk_and_not_the_cache(tmp_path):
    image = tmp_path / "disk"
    subprocess.run([tool("mkfs.ext4"), "-q", image, "16M"], check=True, capture_output=True)
    with mounted(tmp_path / "mount", "-o", "loop", image) as disk:
        (disk / "a").write_bytes(DATA)
        hamstream.protect(disk / "a")
        assert hamstream.verify(disk / "a").status == "clean"
        at = image.read_bytes().index(DATA[BAD_START:BAD_END])
        with open(image, "r+b") as medium:
            medium.seek(at)
            medium.write(bytes(SECTOR))
        assert has_content(disk / "a", DATA)
        assert hamstream.verify(disk / "a").status == "repairable"
        assert hamstream.repair(disk / "a").status == "repaired"
        assert image.read_bytes()[at : at + SECTOR] == DATA[BAD_START:BAD_END]


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_file_on_a_full_disk_is_repaired(tmp_path, damage):
    with mounted(tmp_path / "mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs") as disk:
        (disk / "a").write_bytes(DATA)
        hamstream.protect(disk / "a")
        rot(disk / "a", damage)
        with pytest.raises(OSError, match="No space"):
            (disk / "filler").write_bytes(DATA)
        run("repair", disk / "a")
        assert has_content(disk / "a", DATA)


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
@pytest.mark.parametrize(
    ("owner", "folder_mode"),
    [(NOBODY, 0o555), (SUPERUSER, 0o777), (SUPERUSER, 0o555)],
    ids=["a read-only folder", "another owner", "both"],
)
def test_a_file_that_cannot_be_replaced_is_repaired_in_place(
    sockets, monkeypatch, damage, owner, folder_mode
):
    def repair():
        report = hamstream.repair(path)
        assert report.status == "repaired"
        assert ("time could not be kept" in report.message) is (owner != NOBODY)

    os.chmod(sockets, 0o777)
    monkeypatch.setenv("XDG_STATE_HOME", f"{sockets}/state")
    path = Path(sockets, "folder", "a")
    path.parent.mkdir()
    path.write_bytes(DATA)
    path.chmod(0o666)
    hamstream.protect(path)
    hamstream.verify(path.parent)  # This loads modules that the other user may be unable to read.
    rot(path, damage)
    with suppress(PermissionError):
        os.chown(path, owner, owner)
    path.parent.chmod(folder_mode)
    as_nobody(repair)
    assert has_content(path, DATA)
    assert path.stat().st_uid == owner
    assert sorted(os.listdir(path.parent)) == ["a", "a.hampar"]


@pytest.mark.parametrize(
    "number", [errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS], ids=errno.errorcode.get
)
def test_unwrap_carries_on_where_no_time_or_mode_can_be_kept(photo, monkeypatch, number):
    def refuse(*arguments, **keywords):
        raise OSError(number, os.strerror(number))

    run("wrap", photo)
    monkeypatch.setattr(os, "utime", refuse)
    monkeypatch.setattr(os, "chmod", refuse)
    with open(f"{photo}.ham", "rb") as source, create(f"{photo}.out", replace=False) as output:
        message = decode(source, output, name="").message
    assert "permissions could not be kept" in message
    assert "time could not be kept" in message
    assert has_content(f"{photo}.out", DATA)


@pytest.fixture
def windows(monkeypatch):
    """Refuses, as Windows does, to rename over or delete a file that is open or read-only."""

    def strictly(function):
        def call(*paths, **keywords):
            open_paths = {os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()}
            is_open = any(os.path.realpath(path) in open_paths for path in paths)
            target = paths[-1]
            is_read_only = os.path.exists(target) and not permissions(target) & stat.S_IWUSR
            if is_open or is_read_only:
                raise PermissionError(errno.EACCES, "Access is denied")
            return function(*paths, **keywords)

        return call

    for name in ("O_TMPFILE", "preadv", "fchown", "posix_fadvise", "listxattr"):
        monkeypatch.delattr(os, name)
    for name in ("replace", "rename", "unlink"):
        monkeypatch.setattr(os, name, strictly(getattr(os, name)))


def test_read_only_files_are_repaired_and_updated_on_windows(here, windows):
    path = Path("a")
    path.write_bytes(DATA)
    path.chmod(0o444)
    hamstream.protect(path)
    for damage in DAMAGE.values():
        for each in (path, sidecar(path)):
            each.chmod(0o644)
            rot(each, damage)
            each.chmod(0o444)
        assert hamstream.repair(path).status == "repaired"
    os.utime(path, (0, 0))
    hamstream.protect(path, update=True)
    assert has_content(path, DATA)
    assert {name: permissions(name) for name in os.listdir()} == {"a": 0o444, "a.hampar": 0o444}


@pytest.mark.parametrize("number", [errno.EIO, errno.EACCES], ids=["posix", "windows"])
def test_a_bad_sector_is_written_whole_and_so_replaced(photo, monkeypatch, number):
    preadv = os.preadv

    def is_rewritten(descriptor):
        return os.pread(descriptor, SECTOR, BAD_START) == DATA[BAD_START:BAD_END]

    def failing(descriptor, buffers, position):
        is_photo = os.path.samestat(os.fstat(descriptor), photo.stat())
        covers = position < BAD_END and position + len(buffers[0]) > BAD_START
        if is_photo and covers and not is_rewritten(descriptor):
            raise OSError(number, os.strerror(number))
        return preadv(descriptor, buffers, position)

    flip(photo, 9000)
    monkeypatch.setattr(os, "preadv", failing)
    assert "4,096 bytes could not be read" in hamstream.verify(photo).message
    report = hamstream.repair(photo)
    assert report.status == "repaired"
    assert report.written_bytes == SECTOR
    assert has_content(photo, DATA)


def has_begun(pid):
    """Whether Python is running our code: before that, Ctrl-C is the interpreter's affair."""
    maps = Path(f"/proc/{pid}/maps").read_text()
    return "_bitarray" in maps or "_struct" in maps


@pytest.mark.parametrize("jobs", ["1", "3"])
@pytest.mark.parametrize("delay", [0, 0.01, 0.03, 0.06, 0.1, 0.15, 0.2, 0.3, 0.5])
def test_ctrl_c_is_quiet_at_any_moment(here, jobs, delay):
    for name in "abc":
        with open(name, "wb") as file:
            file.truncate(20_000 * MIB)
    with subprocess.Popen(
        [HAMSTREAM, "protect", ".", "--jobs", jobs],
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        # `eventually` looks too seldom: the earliest moments would have passed.
        while not has_begun(process.pid):
            time.sleep(0.001)
        time.sleep(delay)  # The moment is what is being tested.
        os.killpg(process.pid, signal.SIGINT)  # A terminal signals the whole group.
        assert process.stderr.read().decode() == ""
        assert process.wait() == 128 + signal.SIGINT
    assert sorted(os.listdir()) == ["a", "b", "c"]
