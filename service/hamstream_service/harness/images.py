"""Builds the images, on a machine with an image registry or without one."""

from __future__ import annotations

import platform
import shutil
import sys
import tempfile
import zipfile
from importlib import metadata
from importlib.resources import files
from pathlib import Path

from hamstream_service.harness.commands import FILES, HarnessError, call, require_docker, works
from hamstream_service.text import say

OFFICIAL_BASE, LOCAL_BASE = "python:3.12-slim", "hamstream-base:local"
_TAGS = {"product": "hamstream", "noise": "hamstream-noise", "probe": "hamstream-probe"}
_PACKAGES = ("hamstream", "hamstream_service", "hamstream_docker")


def base_image() -> str:
    for name in (OFFICIAL_BASE, LOCAL_BASE):
        if works("docker", "image", "inspect", name):
            return name
    if works("docker", "pull", OFFICIAL_BASE, timeout=180):
        return OFFICIAL_BASE
    say(f"{OFFICIAL_BASE} cannot be pulled; building {LOCAL_BASE} with debootstrap")
    if not shutil.which("debootstrap"):
        raise HarnessError("that needs debootstrap, and root: apt-get install debootstrap")
    suite, mirror = _apt_source()
    with tempfile.TemporaryDirectory() as folder:
        tree, archive = Path(folder, "root"), Path(folder, "root.tar")
        call(
            "debootstrap",
            "--variant=minbase",
            "--include=python3,python3-venv",
            suite,
            tree,
            mirror,
            timeout=900,
        )
        unwanted = (
            "var/cache/apt",
            "var/lib/apt/lists",
            "usr/share/doc",
            "usr/share/locale",
            "usr/share/man",
            "dev/*",
        )
        call("tar", "-C", tree, *(f"--exclude=./{path}" for path in unwanted), "-cf", archive, ".")
        call(
            "docker",
            "import",
            "--change",
            "ENV PATH=/usr/sbin:/usr/bin:/sbin:/bin",
            archive,
            LOCAL_BASE,
        )
    return LOCAL_BASE


def _apt_source() -> tuple[str, str]:
    """This machine's own release, and the mirror that it gets it from."""
    suite = platform.freedesktop_os_release().get("VERSION_CODENAME", "")
    for line in call("apt-get", "indextargets", "--format", "$(RELEASE) $(REPO_URI)").splitlines():
        if line.startswith(f"{suite} "):
            return suite, line.split()[1]
    raise HarnessError(f"apt knows no mirror for {suite!r}: run apt-get update")


def build(base: str | None = None) -> None:
    """Images of the very hamstream that is running, be it from a wheel or a checkout."""
    require_docker()
    say("building the images")
    base = base or base_image()
    with tempfile.TemporaryDirectory() as context:
        wheels = Path(context, "docker/wheels")
        wheels.mkdir(parents=True)
        shutil.copy(FILES / "probe.py", wheels.parent)
        _download_dependencies(_own_wheel(wheels), base)
        for stage, tag in _TAGS.items():
            call(
                *("docker", "build", "--force-rm", "--network=none", "-f", FILES / "Dockerfile"),
                *("--build-arg", f"BASE_IMAGE={base}", "--target", stage, "-t", tag, context),
            )


def _own_wheel(folder: Path) -> Path:
    """An installation keeps no wheel and no source tree, but has all that went into one."""
    installed = next(
        each for each in metadata.distributions(name="hamstream") if each.read_text("WHEEL")
    )
    path = folder / f"hamstream-{installed.version}-py3-none-any.whl"
    about = f"hamstream-{installed.version}.dist-info"
    with zipfile.ZipFile(path, "w") as wheel:
        for package in _PACKAGES:
            root = Path(str(files(package)))
            for file in sorted(root.rglob("*")):
                if file.is_file() and not {"__pycache__", "wheels"} & {
                    *file.relative_to(root).parts
                }:
                    # With no time of its own, so that Docker's cache knows it again.
                    name = f"{package}/{file.relative_to(root).as_posix()}"
                    wheel.writestr(zipfile.ZipInfo(name), file.read_bytes())
        for name in ("METADATA", "WHEEL", "entry_points.txt"):
            wheel.writestr(zipfile.ZipInfo(f"{about}/{name}"), installed.read_text(name) or "")
        record = "".join(f"{name},,\n" for name in [*wheel.namelist(), f"{about}/RECORD"])
        wheel.writestr(zipfile.ZipInfo(f"{about}/RECORD"), record)
    return path


def _download_dependencies(wheel: Path, base: str) -> None:
    """Here, where pip has this machine's settings, for the Python of the base image."""
    ask = "import platform as p; print(p.python_version(), p.machine())"
    version, machine = call(
        "docker", "run", "--rm", "--network=none", base, "python3", "-c", ask
    ).split()
    pythons = (
        each for each in (sys.executable, "python3") if works(each, "-m", "pip", "--version")
    )
    if not (python := next(pythons, None)):
        raise HarnessError("building the images needs pip: install it beside hamstream")
    call(
        *(python, "-m", "pip", "download", "--only-binary=:all:", f"--python-version={version}"),
        *(f"--platform=manylinux{tag}_{machine}" for tag in ("2014", "_2_28", "_2_34")),
        *("-d", wheel.parent, wheel),
    )
