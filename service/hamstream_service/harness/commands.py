"""Runs Docker's commands, and the few others that the harness needs."""

from __future__ import annotations

import subprocess
from importlib.resources import files
from pathlib import Path

from hamstream.errors import UsageError

DOCKER_FILES = Path(str(files("hamstream_docker")))

# Timeouts, in seconds, only keep a stuck Docker from hanging a run. The first allows for building
# an image on a slow machine, and the second is for commands that usually answer at once.
_COMMAND_TIMEOUT = 600
QUICK_COMMAND_TIMEOUT = 60
# This many words are enough to tell which command it was, as in "docker network connect".
_COMMAND_NAME_WORDS = 3
# A failed build prints pages, and says why it failed at the end.
_MAX_QUOTED_OUTPUT = 2000


class HarnessError(UsageError):
    """The harness, or one scenario, cannot run."""


def call(
    *words: object, env: dict[str, str] | None = None, timeout: float = _COMMAND_TIMEOUT
) -> str:
    """Run a command and return its standard output. Raise HarnessError if it fails."""
    command = [str(word) for word in words]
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
        name = " ".join(command[:_COMMAND_NAME_WORDS])
        raise HarnessError(f"{name}: {error}") from None
    if result.returncode:
        output = result.stdout + result.stderr
        raise HarnessError(f"{' '.join(command)} failed:\n{output[-_MAX_QUOTED_OUTPUT:]}")
    return result.stdout


def succeeds(*words: object, timeout: float = QUICK_COMMAND_TIMEOUT) -> bool:
    """Run a command, and return whether it succeeded."""
    try:
        call(*words, timeout=timeout)
    except HarnessError:
        return False
    return True


def require_docker() -> None:
    if not succeeds("docker", "info"):
        raise HarnessError("the harness needs a running Docker engine that this user may use")
