"""Samples that take long to make, and so are shared."""

import pytest

from tests.format.v2.samples import wrapped_sample
from tests.support import MIB


@pytest.fixture(scope="package")
def one_slice():
    """A wrapped file whose rows are one sector each."""
    return wrapped_sample(32 * MIB)


@pytest.fixture(scope="package")
def several_slices():
    """A wrapped file whose rows are turned, and of which a pipe does not keep everything."""
    return wrapped_sample(72 * MIB)
