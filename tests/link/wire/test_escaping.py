"""Escaped bytes stay off the line, and come back however the reads fall."""

from hypothesis import given
from hypothesis import strategies as st

from hamstream.link.wire.escaping import Escaping

FIRST_STAND_INS = range(0x8D, 0x92)


@given(escaped=st.frozensets(st.integers(0, 255), min_size=1, max_size=64), data=st.data())
def test_escaped_bytes_can_be_cut_anywhere(escaped, data):
    risky_bytes = st.sampled_from([*sorted(escaped), *FIRST_STAND_INS])
    plain = bytes(data.draw(st.lists(risky_bytes | st.integers(0, 255))))
    sent = Escaping(escaped).encode(plain)
    assert not escaped & set(sent)

    cut = data.draw(st.integers(0, len(sent)))
    far = Escaping(escaped)
    assert far.decode(sent[:cut]) + far.decode(sent[cut:]) == plain
