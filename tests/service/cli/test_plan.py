"""The `plan` command."""

from pathlib import Path

from tests.support import run, run_json


def plan(*flags):
    [answer] = run_json("plan", *flags)
    return answer


def test_there_is_a_plan_for_every_r():
    plans = plan("--ber", "1e-3", "--size", "1MiB")["plans"]
    assert [each["r"] for each in plans] == list(range(2, 13))


def test_the_recommended_flags_can_be_pasted_and_keep_the_file(here):
    Path("a").write_bytes(bytes(range(256)) * 4096)
    flags = plan("--ber", "1e-3", "--size", "1MiB")["flags"]
    run("wrap", "a", *flags.split())
    run("damage", "a.ham", "-o", "b.ham", "--ber", "1e-3")
    assert run("unwrap", "b.ham", "-o", "-").stdout == Path("a").read_bytes()


def test_a_medium_without_flips_gets_the_default():
    assert plan("--ber", "0", "--size", "1T")["flags"] == "--redundancy 7%"


def test_a_hopeless_medium_gets_no_recommendation():
    assert plan("--ber", "0.5", "--size", "1G")["flags"] is None


def test_a_very_noisy_line_gets_a_product_code():
    assert "settles on product" in run("plan", "--ber", "1%", "--rate", "1Mbit").stdout.decode()


def test_a_hopeless_line_is_called_too_noisy():
    assert "too noisy" in run("plan", "--ber", "0.5", "--rate", "9600").stdout.decode()


def test_a_size_or_a_rate_is_needed():
    run("plan", "--ber", "1e-3", code=2)


def test_a_one_way_radio_that_loses_packets_gets_more_redundancy():
    flags = plan("--one-way", "--ber", "1e-3", "--loss", "2%", "--rate", "24000")["flags"]
    assert flags == "--one-way --redundancy 30% --line-rate 24000"


def test_a_clean_and_fast_one_way_line_gets_a_cheap_code_and_long_frames():
    flags = plan("--one-way", "--ber", "0", "--rate", "10Mbit")["flags"]
    assert "-r 8 --max-frame 4096" in flags


def test_a_hopeless_one_way_line_gets_no_recommendation():
    assert plan("--one-way", "--ber", "0", "--loss", "100%", "--size", "1")["flags"] is None


def test_lost_packets_are_only_for_one_way():
    assert "--one-way" in run("plan", "--ber", "0", "--rate", "9600", "--loss", "1%", code=2).said
