"""The recorded frames are understood for good, and docs/one-way.md describes them."""

import re

import pytest

from hamstream.link import Counters
from hamstream.link.options import ProtocolError
from hamstream.link.wire.deframer import Deframer
from hamstream.oneway.wire import parse_row
from tests.fixtures.make import FOLDER, content
from tests.oneway.simulation import FILES, POLLS, SENSOR, Listening
from tests.support import ROOT

FRAMES = [bytes.fromhex(line) for line in (FOLDER / "oneway/frames.hex").read_text().split()]


@pytest.mark.parametrize("lost", [(), (2, 3, 4)], ids=["all", "by parity"])
def test_the_recording_is_understood(lost):
    listener = Listening().hear((0, each) for at, each in enumerate(FRAMES) if at not in lost)
    assert listener.messages() == [content(size) for size in (0, 1, 500)]
    assert listener.messages(POLLS) == [content(8)]
    assert listener.of(SENSOR)[0].data == content(30)
    [stream] = listener.of(FILES)
    assert (stream.data, stream.ended) == (content(1000), True)


def test_the_specification_shows_the_first_and_the_last_recorded_frame():
    page = (ROOT / "docs/one-way.md").read_text()
    # Each line of an example has bytes, and perhaps two spaces and a remark.
    lines = re.findall(r"^    ((?:[0-9a-f]+ ?)+)", page, re.MULTILINE)
    assert bytes.fromhex("".join(lines)) == FRAMES[0] + FRAMES[-1]


@pytest.mark.parametrize(
    "row",
    [
        pytest.param("06 00 01 00 00", id="unknown kind"),
        pytest.param("81 00 01 00 00", id="unknown flag"),
        pytest.param("01 01 1b 01 00 00", id="control character in a name"),
        pytest.param("01 00 01 00 05 61", id="data cut short"),
        pytest.param("01 00" + " ff" * 10, id="endless number"),
        pytest.param("43 00 01 00 02 02 01 61", id="part outside its message"),
        pytest.param("05 00 01 01 01 01", id="half an entry in a roll call"),
    ],
)
def test_a_row_that_makes_no_sense_is_refused(row):
    with pytest.raises(ProtocolError):
        parse_row(bytes.fromhex(row))


def test_an_ordinary_end_notices_a_one_way_frame_and_does_not_take_it():
    deframer = Deframer(Counters())
    deframer.feed(FRAMES[0], now=0)
    assert deframer.take() is None
    assert deframer.hears_one_way
