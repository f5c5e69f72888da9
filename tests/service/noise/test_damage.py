"""Flipped, lost and added bytes, through the fixtures that users get."""

from tests.support import exchange, noise_bytes

DATA = noise_bytes(200_000)
EVERY_DAMAGE = {
    "ber": 1e-4,
    "burst_rate": 1e-5,
    "flips": 2,
    "lose": 1e-4,
    "insert": 1e-4,
    "repeat": 1e-4,
    "run": 20,
}


def test_an_error_rate_of_zero_flips_nothing(noisy_link, target):
    link = noisy_link(*target, ber=0)
    assert exchange(link.port, DATA) == DATA


def test_an_error_rate_of_one_flips_every_bit(noisy_link, target):
    link = noisy_link(*target, ber=0)
    link.set(ber=1, direction="down")
    assert exchange(link.port, DATA) == bytes(byte ^ 0xFF for byte in DATA)
    assert link.stats()["flipped_bits"] == 8 * len(DATA)


def test_a_profile_replaces_earlier_faults_and_other_keys_adjust_it(noisy_link, target):
    link = noisy_link(*target, ber=1)
    exchange(link.port, DATA)
    link.reset()
    link.set(profile="clean", lose="up:100%")
    assert exchange(link.port, DATA) == b""
    assert link.stats()["flipped_bits"] == 0
    assert link.stats()["lost_bytes"] == len(DATA)


def test_a_seed_gives_the_same_damage_however_the_data_is_sliced(noisy_link, target):
    slice_size = 777
    whole = noisy_link(*target, seed=1, **EVERY_DAMAGE)
    behind_slicer = noisy_link(*target, seed=1, **EVERY_DAMAGE)
    slicer = noisy_link(*behind_slicer.address, slice=slice_size)
    assert exchange(whole.port, DATA) == exchange(slicer.port, DATA)
    # The echo may come back a little shorter, and so in a few slices fewer.
    assert slicer.stats()["writes"] >= 2 * len(DATA) // slice_size - 5


def test_another_seed_gives_other_damage(noisy_link, target):
    first = noisy_link(*target, seed=1, **EVERY_DAMAGE)
    second = noisy_link(*target, seed=2, **EVERY_DAMAGE)
    assert exchange(first.port, DATA) != exchange(second.port, DATA)


def test_the_counters_account_for_every_byte_lost_or_added(noisy_link, target):
    link = noisy_link(*target, seed=1, **EVERY_DAMAGE)
    damaged = exchange(link.port, DATA)
    stats = link.stats()
    added = stats["inserted_bytes"] + stats["repeated_bytes"]
    assert len(damaged) == len(DATA) - stats["lost_bytes"] + added
