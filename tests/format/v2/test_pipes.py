"""Reading from a pipe, which can neither go back nor keep everything."""

import pytest

import hamstream
from tests.files.containers import unwrap
from tests.format.v2.samples import assert_same, spliced, zeroed
from tests.support import MIB, Pipe


def test_a_pipe_passes_intact_data_on_before_its_parity_has_come(several_slices):
    data, wrapped = several_slices
    with hamstream.open(Pipe(wrapped[: 6 * MIB])) as file:
        assert_same(file.read(5 * MIB), data[: 5 * MIB])


@pytest.mark.parametrize("has_slip", [False, True], ids=["a hole", "a hole and a slip"])
def test_a_pipe_repairs_with_rows_that_it_has_released(several_slices, has_slip):
    damaged = zeroed(several_slices.wrapped, 66 * MIB, 2 * MIB)
    if has_slip:
        damaged = spliced(damaged, 70 * MIB, removed=5)
    out, _ = unwrap(damaged, pipe=True)
    assert_same(out, several_slices.data)
