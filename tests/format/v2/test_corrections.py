"""The margin that is left after a repair."""

import pytest

from tests.files.containers import unwrap
from tests.format.v2.samples import zeroed
from tests.support import KIB


@pytest.mark.parametrize(("hole_kib", "margin"), [(4, 1), (999, 0.5), (1800, 0.1)])
def test_the_margin_follows_the_share_that_is_lost(one_slice, hole_kib, margin):
    _, report = unwrap(zeroed(one_slice.wrapped, 4096, hole_kib * KIB))
    assert report.margin == pytest.approx(margin, abs=0.05)
