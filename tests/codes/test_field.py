"""The fields, against another library's."""

from random import Random

from hamstream.codes import GF


def test_every_field_matches_galois():
    import galois  # It takes a second to import, which only this test should pay.

    for q in filter(galois.is_prime_power, range(2, 257)):
        ours = GF(q)
        theirs = galois.GF(q, compile="python-calculate")
        random = Random(q)
        left = [random.randrange(q) for _ in range(q)]
        right = [*range(1, q), 1]  # Every element but 0, which cannot divide.
        their_left = theirs(left)
        their_right = theirs(right)
        assert list(map(ours.add, left, right)) == (their_left + their_right).tolist(), q
        assert list(map(ours.subtract, left, right)) == (their_left - their_right).tolist(), q
        assert list(map(ours.multiply, left, right)) == (their_left * their_right).tolist(), q
        assert list(map(ours.divide, left, right)) == (their_left / their_right).tolist(), q
