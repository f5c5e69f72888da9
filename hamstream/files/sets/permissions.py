"""The permissions that a set gives to its own files and notes."""

from __future__ import annotations

import os

from hamstream.storage.output import NewFile

# Parity gives away the content of every file in its group.
PRIVATE_FILE = 0o600
PRIVATE_FOLDER = 0o700


def write_note(path: str, data: bytes) -> None:
    """Replace a small private file in a subfolder of the user's state folder."""
    subfolder = os.path.dirname(path)
    # `makedirs` gives the mode only to the last folder that it makes.
    os.makedirs(os.path.dirname(subfolder), PRIVATE_FOLDER, exist_ok=True)
    os.makedirs(subfolder, PRIVATE_FOLDER, exist_ok=True)
    with NewFile(path, replace=True) as note:
        note.write([data])
        note.commit(PRIVATE_FILE)
