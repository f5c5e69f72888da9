"""Disks, mounts, owners and operating systems that are less obliging than a test's own folder."""

import errno
import io
import os
import signal
import subprocess
import time
import zlib
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

import hamstream
from hamstream.files import decode
from hamstream.storage import create
from tests.files.trees import NOBODY, as_nobody
from tests.support import HAMSTREAM, MIB, flip, noise_bytes, overwrite, rot, run, sidecar, tool

pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")

DATA = noise_bytes(MIB)
DAMAGE = {"in place": lambda d: overwrite(d, 0, bytes(9000)), "moved": lambda d: d[:99] + d[105:]}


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
        at = image.read_bytes().index(DATA[8192:12288])
        with open(image, "r+b") as medium:
            medium.seek(at)
            medium.write(bytes(4096))
        assert (disk / "a").read_bytes() == DATA
        assert hamstream.verify(disk / "a").status == "repairable"
        assert hamstream.repair(disk / "a").status == "repaired"
        assert image.read_bytes()[at : at + 4096] == DATA[8192:12288]


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_full_disk(tmp_path, damage):
    with mounted(tmp_path / "mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs") as disk:
        (disk / "a").write_bytes(DATA)
        hamstream.protect(disk / "a")
        rot(disk / "a", damage)
        with pytest.raises(OSError, match="No space"):
            (disk / "filler").write_bytes(DATA)
        run("repair", disk / "a")
        assert (disk / "a").read_bytes() == DATA


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
@pytest.mark.parametrize(("owner", "folder_mode"), [(NOBODY, 0o555), (0, 0o777), (0, 0o555)])
def test_a_read_only_folder_and_another_owner(sockets, monkeypatch, damage, owner, folder_mode):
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
    hamstream.verify(path.parent)  # loads modules that nobody may be able to read
    rot(path, damage)
    with suppress(PermissionError):
        os.chown(path, owner, owner)
    path.parent.chmod(folder_mode)
    as_nobody(repair)
    assert (path.read_bytes(), path.stat().st_uid) == (DATA, owner)
    assert sorted(os.listdir(path.parent)) == ["a", "a.hampar"]


@pytest.mark.parametrize("number", [errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS])
def test_a_mount_that_keeps_no_times_or_modes(photo, monkeypatch, number):
    def refuse(*arguments, **more):
        raise OSError(number, os.strerror(number))

    run("wrap", photo)
    monkeypatch.setattr(os, "utime", refuse)
    monkeypatch.setattr(os, "chmod", refuse)
    with open(f"{photo}.ham", "rb") as source, create(f"{photo}.out", False) as output:
        message = decode(source, output, "").message
    assert "permissions could not be kept" in message
    assert "time could not be kept" in message
    assert Path(f"{photo}.out").read_bytes() == DATA


@pytest.fixture
def windows(monkeypatch):
    """Its documented refusals: to rename over or delete a file that is open or read-only."""

    def strictly(function):
        def call(*paths, **more):
            held = {os.path.realpath(f"/proc/self/fd/{n}") for n in os.listdir("/proc/self/fd")}
            read_only = os.path.exists(paths[-1]) and not os.stat(paths[-1]).st_mode & 0o200
            if read_only or held & set(map(os.path.realpath, paths)):
                raise PermissionError(errno.EACCES, "Access is denied")
            return function(*paths, **more)

        return call

    for name in ("O_TMPFILE", "preadv", "fchown", "posix_fadvise", "listxattr"):
        monkeypatch.delattr(os, name)
    for name in ("replace", "rename", "unlink"):
        monkeypatch.setattr(os, name, strictly(getattr(os, name)))


def test_read_only_files_on_windows(here, windows):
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
    assert path.read_bytes() == DATA
    assert {name: os.stat(name).st_mode & 0o777 for name in os.listdir()} == {
        "a": 0o444,
        "a.hampar": 0o444,
    }


@pytest.mark.parametrize("number", [errno.EIO, errno.EACCES], ids=["posix", "windows"])
def test_a_bad_sector_is_written_whole_and_so_replaced(photo, monkeypatch, number):
    preadv = os.preadv

    def failing(descriptor, buffers, position):
        ours = os.path.samestat(os.fstat(descriptor), photo.stat())
        covers = position < 12288 and position + len(buffers[0]) > 8192
        if ours and covers and os.pread(descriptor, 4096, 8192) != DATA[8192:12288]:
            raise OSError(number, os.strerror(number))
        return preadv(descriptor, buffers, position)

    flip(photo, 9000)
    monkeypatch.setattr(os, "preadv", failing)
    assert "4,096 bytes could not be read" in hamstream.verify(photo).message
    report = hamstream.repair(photo)
    assert (report.status, report.written_bytes, photo.read_bytes()) == ("repaired", 4096, DATA)


def from_the_future(stored):
    """Every descriptor, as a later version would begin it."""
    prelude = stored[:8] + b"\x63\0"
    return stored.replace(stored[:14], prelude + zlib.crc32(prelude).to_bytes(4))


@pytest.mark.parametrize("sector", [bytes(4096), noise_bytes(4096, 1)], ids=["zeros", "garbage"])
def test_a_newer_file_is_newer_even_without_its_first_sector(photo, sector):
    newer = overwrite(from_the_future(hamstream.wrap(DATA)), 0, sector)
    with pytest.raises(hamstream.NewerFormatError):
        hamstream.open(io.BytesIO(newer))
    assert "newer" in run("unwrap", stdin=newer, code=4).said
    rot(sidecar(photo), lambda stored: overwrite(from_the_future(stored), 0, sector))
    parity = sidecar(photo).read_bytes()
    for words in (["verify"], ["repair"], ["protect", "--update", "--force"]):
        said = run(*words, photo, code=4).said
        assert "upgrade" in said
        assert "afresh" not in said
    assert sidecar(photo).read_bytes() == parity


def has_begun(pid):
    """Whether Python is running our code: before that, Ctrl-C is the interpreter's affair."""
    return "_bitarray" in (maps := Path(f"/proc/{pid}/maps").read_text()) or "_struct" in maps


@pytest.mark.parametrize("jobs", ["1", "3"])
def test_ctrl_c_is_quiet_at_any_moment(here, jobs):
    for name in "abc":
        with open(name, "wb") as file:
            file.truncate(20_000 * MIB)
    for delay in (0, 0.01, 0.03, 0.06, 0.1, 0.15, 0.2, 0.3, 0.5):
        with subprocess.Popen(
            [HAMSTREAM, "protect", ".", "--jobs", jobs],
            stderr=subprocess.PIPE,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as process:
            while not has_begun(process.pid):
                time.sleep(0.001)
            time.sleep(delay)
            os.killpg(process.pid, signal.SIGINT)  # as a terminal does
            assert (process.stderr.read().decode(), process.wait()) == ("", 130)
    assert sorted(os.listdir()) == ["a", "b", "c"]
