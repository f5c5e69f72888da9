"""The main job on real input: a copy of Python's standard library."""

import os
import shutil
import sysconfig
from pathlib import Path

import pytest

from hamstream.faults import Flips
from tests.files.trees import advice_in, contents, follow, zero
from tests.support import flip, rot, run

# What is large, or not there in every installation.
LEFT_OUT = shutil.ignore_patterns("*-packages", "__pycache__", "test", "config-*", "lib-dynload")


@pytest.mark.parametrize("gives_it_up", [False, True], ids=["protect", "protect --update"])
def test_following_the_advice_gets_every_byte_back(in_memory, gives_it_up):
    shutil.copytree(sysconfig.get_path("stdlib"), "t", ignore=LEFT_OUT)
    run("protect", "t", "--set")
    os.rename("t/email", "t/mail")
    os.rename("t/argparse.py", "t/xml/arguments.py")
    right = contents()

    shutil.rmtree("t/json")
    flip("t/xml/arguments.py")
    zero("t/mail/message.py", 4096)
    rot(Path("t/typing.py"), Flips(1e-4))
    words = ["protect", "--update"] if gives_it_up else ["protect"]
    follow(advice_in(run(*words, "t", code=4)))

    if gives_it_up:
        right = {path: data for path, data in right.items() if not path.startswith("t/json/")}
    found = contents()
    assert found.keys() == right.keys()
    assert [path for path in right if found[path] != right[path]] == []
    assert "100% of its margin" in run("verify", "t").said
