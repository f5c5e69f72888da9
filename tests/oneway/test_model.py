"""The forecast, against arithmetic and against the real sender and listener."""

from math import comb

import pytest

from hamstream.oneway import LossyLine, forecast
from tests.oneway.simulation import Listening, Sending, options, over_a_radio
from tests.support import noise_bytes


def test_with_a_packet_for_each_frame_the_loss_is_binomial():
    settings = options(0.1)
    line = LossyLine(ber=0, packet_loss=0.05, packet_size=settings.frame_wire_size)
    expected = sum(comb(141, lost) * 0.05**lost * 0.95 ** (141 - lost) for lost in range(14, 142))
    assert forecast(settings, line, stream_size=128 * 367).loss == pytest.approx(expected)


def test_the_forecast_loss_is_what_happens():
    data = noise_bytes(7000)
    sent = Sending(options(0.1)).send_whole(data).sent
    whole_count = 0
    for seed in range(60):
        streams = Listening().hear(over_a_radio(sent, ber=1e-3, loss=0.08, seed=seed)).streams
        whole_count += any(stream.ended for stream in streams)
    expected = forecast(options(0.1), LossyLine(ber=1e-3, packet_loss=0.08), len(data)).loss
    assert 0.2 < expected < 0.8
    assert 1 - whole_count / 60 == pytest.approx(expected, abs=0.12)


def test_ten_megabytes_at_thirty_percent_are_practically_safe_on_a_telemetry_radio():
    line = LossyLine(ber=1e-3, packet_loss=0.02, packet_size=252)
    assert forecast(options(0.3), line, stream_size=10_000_000).loss < 1e-5
