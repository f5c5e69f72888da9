"""Builds the images, on a machine with an image registry or without one.

The images hold the very hamstream that is running, be it from a wheel or a checkout. It is packed
into a wheel again, and its dependencies are downloaded beside that, so the build needs no network.
"""

from __future__ import annotations

import platform
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from importlib import metadata
from importlib.resources import files
from pathlib import Path

from hamstream_service.harness.commands import (
    DOCKER_FILES,
    HarnessError,
    call,
    require_docker,
    succeeds,
)
from hamstream_service.text import say

OFFICIAL_BASE = "python:3.12-slim"
LOCAL_BASE = "hamstream-base:local"
# Each stage of the Dockerfile that is built, and the tag that it gets.
_TAG_OF_STAGE = {"product": "hamstream", "noise": "hamstream-noise", "probe": "hamstream-probe"}

# Seconds. Each allows for a slow download. A pull is given up sooner, as there is another way.
_PULL_TIMEOUT = 180
_DEBOOTSTRAP_TIMEOUT = 900
# What debootstrap makes and an image has no use for.
_LEFT_OUT_OF_BASE = (
    "var/cache/apt",
    "var/lib/apt/lists",
    "usr/share/doc",
    "usr/share/locale",
    "usr/share/man",
    "dev/*",
)

_PACKAGES = ("hamstream", "hamstream_service", "hamstream_docker")
_FOLDERS_LEFT_OUT_OF_WHEEL = {"__pycache__", "wheels"}
# When pip downloads for another machine it must be told each platform tag that it may take.
_MANYLINUX_TAGS = ("manylinux2014", "manylinux_2_28", "manylinux_2_34")


def build(base: str | None = None) -> None:
    """Build all the images, on `base` if one is given."""
    require_docker()
    say("building the images")
    base = base or base_image()
    with tempfile.TemporaryDirectory() as context:
        wheels = Path(context, "docker/wheels")
        wheels.mkdir(parents=True)
        shutil.copy(DOCKER_FILES / "probe.py", wheels.parent)
        own_wheel = _write_own_wheel(wheels)
        _download_dependencies(own_wheel, base)

        docker_build = ["docker", "build", "--force-rm", "--network=none"]
        docker_build += ["-f", str(DOCKER_FILES / "Dockerfile")]
        docker_build += ["--build-arg", f"BASE_IMAGE={base}"]
        for stage, tag in _TAG_OF_STAGE.items():
            call(*docker_build, "--target", stage, "-t", tag, context)


def base_image() -> str:
    """Return the name of an image with Python, having pulled or built it if need be."""
    for name in (OFFICIAL_BASE, LOCAL_BASE):
        if succeeds("docker", "image", "inspect", name):
            return name
    if succeeds("docker", "pull", OFFICIAL_BASE, timeout=_PULL_TIMEOUT):
        return OFFICIAL_BASE
    say(f"{OFFICIAL_BASE} cannot be pulled; building {LOCAL_BASE} with debootstrap")
    _build_local_base()
    return LOCAL_BASE


def _build_local_base() -> None:
    """Build a base image of this machine's own release, from its own apt mirror."""
    if not shutil.which("debootstrap"):
        raise HarnessError("that needs debootstrap, and root: apt-get install debootstrap")
    suite = platform.freedesktop_os_release().get("VERSION_CODENAME", "")
    mirror = _apt_mirror(suite)
    with tempfile.TemporaryDirectory() as folder:
        tree = Path(folder, "root")
        archive = Path(folder, "root.tar")
        contents = ["--variant=minbase", "--include=python3,python3-venv"]
        call("debootstrap", *contents, suite, tree, mirror, timeout=_DEBOOTSTRAP_TIMEOUT)
        excludes = [f"--exclude=./{path}" for path in _LEFT_OUT_OF_BASE]
        call("tar", "-C", tree, *excludes, "-cf", archive, ".")
        set_path = "ENV PATH=/usr/sbin:/usr/bin:/sbin:/bin"
        call("docker", "import", "--change", set_path, archive, LOCAL_BASE)


def _apt_mirror(suite: str) -> str:
    sources = call("apt-get", "indextargets", "--format", "$(RELEASE) $(REPO_URI)")
    for line in sources.splitlines():
        if line.startswith(f"{suite} "):
            _, mirror, *_ = line.split()
            return mirror
    raise HarnessError(f"apt knows no mirror for {suite!r}: run apt-get update")


def _write_own_wheel(folder: Path) -> Path:
    """Pack the installed hamstream into a wheel, and return its path.

    An installation keeps no wheel and no source tree, but it has all that went into one.
    """
    # A checkout's egg-info counts as a distribution too, but has no WHEEL file.
    distributions = metadata.distributions(name="hamstream")
    installed = next(each for each in distributions if each.read_text("WHEEL"))
    path = folder / f"hamstream-{installed.version}-py3-none-any.whl"
    dist_info = f"hamstream-{installed.version}.dist-info"
    with zipfile.ZipFile(path, "w") as wheel:
        for name, file in _package_files():
            _add_to_wheel(wheel, name, file.read_bytes())
        for name in ("METADATA", "WHEEL", "entry_points.txt"):
            _add_to_wheel(wheel, f"{dist_info}/{name}", installed.read_text(name) or "")
        # The record lists every file, itself too. A file's hash and size may be left empty.
        record_name = f"{dist_info}/RECORD"
        record = "".join(f"{name},,\n" for name in [*wheel.namelist(), record_name])
        _add_to_wheel(wheel, record_name, record)
    return path


def _package_files() -> Iterator[tuple[str, Path]]:
    """Yield each file of the installed packages, after its name in a wheel."""
    for package in _PACKAGES:
        root = Path(str(files(package)))
        for file in sorted(root.rglob("*")):
            relative = file.relative_to(root)
            if file.is_file() and _FOLDERS_LEFT_OUT_OF_WHEEL.isdisjoint(relative.parts):
                yield f"{package}/{relative.as_posix()}", file


def _add_to_wheel(wheel: zipfile.ZipFile, name: str, content: bytes | str) -> None:
    # A bare ZipInfo has a fixed time, so the same files make a wheel that Docker's cache knows.
    wheel.writestr(zipfile.ZipInfo(name), content)


def _download_dependencies(wheel: Path, base: str) -> None:
    """Put beside `wheel` the wheels that it needs on the Python of the base image.

    This runs outside Docker, where pip has this machine's settings for its index.
    """
    script = "import platform as p; print(p.python_version(), p.machine())"
    printed = call("docker", "run", "--rm", "--network=none", base, "python3", "-c", script)
    version, machine = printed.split()
    download = [_python_with_pip(), "-m", "pip", "download", "--only-binary=:all:"]
    platforms = [f"--platform={tag}_{machine}" for tag in _MANYLINUX_TAGS]
    call(*download, f"--python-version={version}", *platforms, "-d", wheel.parent, wheel)


def _python_with_pip() -> str:
    for python in (sys.executable, "python3"):
        if succeeds(python, "-m", "pip", "--version"):
            return python
    raise HarnessError("building the images needs pip: install it beside hamstream")
