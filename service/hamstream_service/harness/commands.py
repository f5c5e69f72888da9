"""Runs Docker's commands."""

from __future__ import annotations

import subprocess
from importlib.resources import files
from pathlib import Path

from hamstream.errors import UsageError

FILES = Path(str(files("hamstream_docker")))


class HarnessError(UsageError):
    """The harness, or one scenario, cannot run."""


def call(*words: object, env: dict[str, str] | None = None, timeout: float = 600) -> str:
    command = list(map(str, words))
    try:
        result = subprocess.run(
            command,
            env=env,
            timeout=timeout,
            text=True,
            errors="replace",
            capture_output=True,
            stdin=subprocess.DEVNULL,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise HarnessError(f"{' '.join(command[:3])}: {error}") from None
    if result.returncode:
        raise HarnessError(
            f"{' '.join(command)} failed:\n{(result.stdout + result.stderr)[-2000:]}"
        )
    return result.stdout


def works(*words: object, timeout: float = 60) -> bool:
    try:
        call(*words, timeout=timeout)
    except HarnessError:
        return False
    return True


def require_docker() -> None:
    if not works("docker", "info"):
        raise HarnessError("the harness needs a running Docker engine that this user may use")
