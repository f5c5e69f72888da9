"""Finds running instances by their admin sockets, and sends them requests.

Unless it is given `--admin`, an instance puts its socket in this user's runtime folder, under the
name ROLE-PID.sock.
"""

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

# An instance answers in one turn of its loop, so one that takes this long is stuck or stopped.
_TIMEOUT_SECONDS = 5.0
# The longest reply lists a relay's 4,096 connections, at well under 1 KiB each.
_MAX_REPLY_BYTES = 4 << 20
# Where the systemd units put their sockets. The folders are private, so only root and the units'
# own user find any.
_UNIT_SOCKETS = "/run/hamstream-*/admin.sock"
# A URL, PORT or HOST:PORT.
_NETWORK_ADDRESS = r"https?://.*|([^/]*:)?\d+"
# An error quotes only this much of what was typed, so that it stays a line or two long.
_QUOTED_CHARS = 60


def runtime_folder() -> str:
    """A folder that only this user can enter, made if need be."""
    user = os.getuid()
    base = os.environ.get("XDG_RUNTIME_DIR", "")
    is_usable = os.path.isdir(base) and os.stat(base).st_uid == user
    folder = os.path.join(base, "hamstream") if is_usable else f"/tmp/hamstream-{user}"
    os.makedirs(folder, mode=stat.S_IRWXU, exist_ok=True)
    # In /tmp, someone else may have made it first.
    status = os.lstat(folder)
    is_open_to_others = status.st_mode & (stat.S_IRWXG | stat.S_IRWXO)
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != user or is_open_to_others:
        raise FileError(f"{folder} is not private to you: remove it, or name a socket with --admin")
    return folder


def socket_path(text: str) -> str:
    """The path that a value of `--admin` names."""
    if not text.startswith("unix:") and re.fullmatch(_NETWORK_ADDRESS, text):
        raise UsageError(
            f"--admin takes the path of a Unix socket, not {text[:_QUOTED_CHARS]!r}: to change "
            "faults over the network, use `hamstream noise serve`"
        )
    return text.removeprefix("unix:")


def ask(path: str, command: str, **more: object) -> dict[str, Any]:
    """The reply of the instance at `path`, with that path added as "admin"."""
    request = json.dumps({"command": command, **more})
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(_TIMEOUT_SECONDS)
        connection.connect(path)
        connection.sendall(request.encode() + b"\n")
        with connection.makefile("rb") as replies:
            line = replies.readline(_MAX_REPLY_BYTES)
    try:
        reply = json.loads(line)
    except ValueError:
        reply = None
    if not isinstance(reply, dict) or not ("error" in reply or "role" in reply):
        raise OSError("what answers is not hamstream")
    if "error" in reply:
        raise UsageError(str(reply["error"]))
    return {**reply, "admin": path}


def ask_all(path: str | None, command: str, **more: object) -> list[dict[str, Any]]:
    """The replies of the instance at `path`, or without one of every instance of this user."""
    if path:
        path = socket_path(path)
        try:
            return [ask(path, command, **more)]
        except OSError as error:
            raise _no_answer(path, error) from None
    folder = runtime_folder()
    replies = []
    for found in _find_sockets(folder):
        try:
            replies.append(ask(found, command, **more))
        except (ConnectionRefusedError, FileNotFoundError):
            _remove_if_stale(found)
        except OSError as error:
            raise _no_answer(found, error) from None
    if not replies:
        raise _nothing_running(folder)
    return replies


def _find_sockets(folder: str) -> list[str]:
    own = glob(f"{escape(folder)}/*.sock")
    of_units = glob(_UNIT_SOCKETS)
    return sorted(own) + sorted(of_units)


def _no_answer(path: str, error: OSError) -> LinkError:
    return LinkError(f"no answer from {path}: {error.strerror or error}; is it running?")


def _nothing_running(folder: str) -> LinkError:
    message = (
        f"no proxy or relay of yours is running (none in {folder}); for one started with "
        "--admin, give that socket"
    )
    is_root = os.getuid() == 0
    if not is_root:
        message += ", and for a systemd unit use sudo"
    return LinkError(message)


def _remove_if_stale(path: str) -> None:
    """Remove a socket if the process in its name is gone, as after a kill."""
    _, _, pid = path.removesuffix(".sock").rpartition("-")
    with suppress(OSError, ValueError, OverflowError):
        try:
            os.kill(int(pid), 0)  # Signal 0 only asks whether the process is there.
        except ProcessLookupError:
            os.unlink(path)
