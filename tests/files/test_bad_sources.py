"""Input that changes, or cannot be read, while the library works on it."""

import os
from contextlib import suppress
from pathlib import Path

import pytest

import hamstream
from hamstream.files import VerifyRequest, Workers, encode, perform
from hamstream.format import choose_settings
from hamstream.storage import create
from tests.files.trees import NOBODY
from tests.support import MIB, exit_code_in_a_child, noise_bytes

DATA = noise_bytes(2 * MIB)


@pytest.mark.parametrize(
    "changed", [DATA[::-1], DATA + b"x", DATA[:-1]], ids=["edited", "grown", "shrunk"]
)
@pytest.mark.parametrize("has_nameless_files", [True, False])
def test_input_that_changes_leaves_no_output(here, changed, has_nameless_files, monkeypatch):
    if not has_nameless_files:
        monkeypatch.delattr(os, "O_TMPFILE")
    Path("a").write_bytes(DATA)
    os.utime("a", (0, 0))
    with (
        open("a", "rb", buffering=0) as source,
        pytest.raises(hamstream.FileError, match="changed"),
        create("b", replace=False) as output,
    ):
        encode(source, output, choose_settings(), lambda _: Path("a").write_bytes(changed))
    assert os.listdir() == ["a"]


def test_an_unreadable_file_is_reported(here):
    Path("w.ham").write_bytes(hamstream.wrap(DATA))
    os.chmod("w.ham", 0)
    os.chmod(".", 0o755)

    def verify_without_permission():
        with suppress(PermissionError):  # Root can read anything.
            os.setuid(NOBODY)
        [result] = perform(VerifyRequest(), ["w.ham"], Workers())
        assert result.report.status == "error"
        assert result.report.message == "Permission denied"

    assert exit_code_in_a_child(verify_without_permission) == 0
