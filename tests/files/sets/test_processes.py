"""The command shares a large set's groups among processes."""

import os
import shutil
from contextlib import suppress

import pytest

import hamstream
from hamstream.files import ProtectRequest, RepairRequest, Workers, perform
from hamstream.files.policy.summary import folder_report
from hamstream.files.sets import manifest, recovery, writer
from tests.files.sets.assertions import assert_repair_restores
from tests.files.sets.interruptions import between_groups
from tests.files.sets.scale import TINY_PHOTO
from tests.files.trees import contents, plant_library, statuses, zero
from tests.support import flip

pytestmark = [
    pytest.mark.usefixtures("here", "tiny_groups"),
    pytest.mark.filterwarnings("ignore:This process .* is multi-threaded"),
]


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    for module in (writer, recovery):
        monkeypatch.setattr(module, "worker_count", lambda groups: 2 if groups > 1 else 0)
    monkeypatch.setattr(manifest, "LONG_EXTENT", 1)


def as_the_command_does(request):
    with Workers(may_fork=True) as workers:
        outcomes = perform(request, ["t"], workers)
        return folder_report("t", outcomes, is_protecting=isinstance(request, ProtectRequest))


def test_groups_that_processes_wrote_bring_a_file_back():
    plant_library(size=TINY_PHOTO)
    right = contents()
    assert as_the_command_does(ProtectRequest(as_set=True)).status == "protected"
    os.unlink("t/a03/1.jpg")
    assert_repair_restores(right)


def test_what_a_process_could_not_read_is_reported_with_its_cause():
    def take_away():
        with suppress(FileNotFoundError):
            os.unlink("t/a03/1.jpg")

    plant_library(size=TINY_PHOTO)
    with between_groups(take_away, after=1):
        [report] = as_the_command_does(ProtectRequest(as_set=True)).files
    assert report.path == "t/a03/1.jpg"
    assert "No such file" in report.message
    assert hamstream.verify("t").files == []


@pytest.mark.parametrize("workers_die", [False, True], ids=["workers finish", "workers die"])
def test_groups_that_processes_decoded_repair_files(library, monkeypatch, workers_die):
    right = library(size=TINY_PHOTO)
    for number in range(5):
        os.unlink(f"t/a03/{number}.jpg")
    zero("t/a04/1.jpg", 7500)
    flip("t/a05/1.jpg")
    parent = os.getpid()
    write_result = recovery._write_result
    in_parent = []

    def counted(*arguments):
        position = write_result(*arguments)
        if workers_die and os.getpid() != parent:
            os._exit(1)
        in_parent.append(position)
        return position

    monkeypatch.setattr(recovery, "_write_result", counted)
    assert as_the_command_does(RepairRequest()).status == "repaired"
    assert contents() == right
    assert len(in_parent) == (10 if workers_die else 0)


def test_what_processes_could_not_decode_is_lost(library):
    library(size=TINY_PHOTO)
    shutil.rmtree("t/a03")
    assert list(statuses(as_the_command_does(RepairRequest())).values()) == ["lost"] * 20
