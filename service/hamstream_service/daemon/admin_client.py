"""Finds running instances, and asks them things."""

from __future__ import annotations

import json
import os
import re
import socket
import stat
from contextlib import suppress
from glob import escape, glob
from typing import Any

from hamstream.errors import FileError, LinkError, UsageError

_PATIENCE = 5.0
_MAX_REPLY = 4 << 20
_UNIT_SOCKETS = "/run/hamstream-*/admin.sock"  # where the systemd units put theirs


def runtime_folder() -> str:
    """A folder that only this user can enter, made if need be."""
    base = os.environ.get("XDG_RUNTIME_DIR", "")
    usable = os.path.isdir(base) and os.stat(base).st_uid == os.getuid()
    folder = os.path.join(base, "hamstream") if usable else f"/tmp/hamstream-{os.getuid()}"
    os.makedirs(folder, 0o700, exist_ok=True)
    status = os.lstat(folder)
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise FileError(f"{folder} is not private to you: remove it, or name a socket with --admin")
    return folder


def socket_path(text: str) -> str:
    """The value of `--admin`."""
    if not text.startswith("unix:") and re.fullmatch(r"https?://.*|([^/]*:)?\d+", text):
        raise UsageError(
            f"--admin takes the path of a Unix socket, not {text[:60]!r}: to change faults over "
            "the network, use `hamstream noise serve`"
        )
    return text.removeprefix("unix:")


def ask(path: str, command: str, **more: object) -> dict[str, Any]:
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(_PATIENCE)
        connection.connect(path)
        connection.sendall(json.dumps({"command": command, **more}).encode() + b"\n")
        with connection.makefile("rb") as replies:
            line = replies.readline(_MAX_REPLY)
    try:
        reply = json.loads(line)
    except ValueError:
        reply = None
    if not isinstance(reply, dict) or not {"error", "role"} & reply.keys():
        raise OSError("what answers is not hamstream")
    if "error" in reply:
        raise UsageError(str(reply["error"]))
    return {**reply, "admin": path}


def ask_all(path: str | None, command: str, **more: object) -> list[dict[str, Any]]:
    """The replies of the instance at `path`, or of every instance of this user."""
    folder = "" if path else runtime_folder()
    paths = (
        [socket_path(path)] if path else [*sorted(glob(f"{escape(folder)}/*.sock")), *_of_units()]
    )
    replies = []
    for each in paths:
        try:
            replies.append(ask(each, command, **more))
        except OSError as error:
            gone = isinstance(error, ConnectionRefusedError | FileNotFoundError)
            if path or not gone:
                raise LinkError(
                    f"no answer from {each}: {error.strerror or error}; is it running?"
                ) from None
            _clear_away(each)
    if not replies:
        raise LinkError(
            f"no proxy or relay of yours is running (none in {folder}); for one started with "
            "--admin, give that socket" + ", and for a systemd unit use sudo" * bool(os.getuid())
        )
    return replies


def _of_units() -> list[str]:
    """Their folders are private, so only root and the units' own user find any."""
    return sorted(glob(_UNIT_SOCKETS))


def _clear_away(path: str) -> None:
    """Remove the socket of a process that was killed."""
    with suppress(OSError, ValueError, OverflowError):
        try:
            os.kill(int(path.removesuffix(".sock").rpartition("-")[2]), 0)
        except ProcessLookupError:
            os.unlink(path)
