"""The command shares a large set's groups among processes."""

import os
import shutil
from contextlib import suppress

import pytest

import hamstream
from hamstream.files import ProtectRequest, RepairRequest, Workers, perform
from hamstream.files.policy.summary import folder_report
from hamstream.files.sets import manifest, recovery, writer
from tests.files.sets.interruptions import between_groups
from tests.files.trees import contents, plant_library, protected_library, statuses, zero
from tests.support import flip

pytestmark = [
    pytest.mark.usefixtures("here", "small_groups"),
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
    plant_library()
    right = contents()
    assert as_the_command_does(ProtectRequest(as_set=True)).status == "protected"
    os.unlink("t/a03/1.jpg")
    assert (hamstream.repair("t").status, contents()) == ("repaired", right)


def test_what_a_process_could_not_read_is_reported_with_its_cause(monkeypatch):
    def take_away():
        with suppress(FileNotFoundError):
            os.unlink("t/a03/1.jpg")

    plant_library()
    with between_groups(monkeypatch, 1, take_away):
        [report] = as_the_command_does(ProtectRequest(as_set=True)).files
    assert (report.path, "No such file" in report.message) == ("t/a03/1.jpg", True)
    assert hamstream.verify("t").files == []


@pytest.mark.parametrize("workers_die", [False, True])
def test_groups_that_processes_decoded_repair_files(monkeypatch, workers_die):
    right = protected_library()
    for number in range(5):
        os.unlink(f"t/a03/{number}.jpg")
    zero("t/a04/1.jpg", 30_000)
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
    assert (as_the_command_does(RepairRequest()).status, contents()) == ("repaired", right)
    assert len(in_parent) == (10 if workers_die else 0)


def test_what_processes_could_not_decode_is_lost():
    protected_library()
    shutil.rmtree("t/a03")
    assert list(statuses(as_the_command_does(RepairRequest())).values()) == ["lost"] * 20
