"""Fixtures that put a bad link in front of a host and port.

pytest loads this in every project, so it imports nothing until a fixture is used.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from hamstream_service.noisy_link import NoisyLink


def _link_factory(*, protected: bool) -> Iterator[Callable[..., NoisyLink]]:
    """Yield a function that makes links, and afterwards close all that it made."""
    from hamstream_service.noisy_link import NoisyLink

    with ExitStack() as stack:

        def make_link(host: str, port: int, **settings: Any) -> NoisyLink:
            link = NoisyLink(host, port, protected=protected, **settings)
            return stack.enter_context(link)

        yield make_link


@pytest.fixture
def noisy_link() -> Iterator[Callable[..., NoisyLink]]:
    """`link = noisy_link(host, port, ber=1e-4)` damages what goes through `link.address`.

    The keywords are the flags of `hamstream noise`. `link.set(...)` changes them in mid-test, and
    `link.stats()` gives the counters.
    """
    yield from _link_factory(protected=False)


@pytest.fixture
def protected_link() -> Iterator[Callable[..., NoisyLink]]:
    """Like `noisy_link`, with a hamstream proxy on each side of the noise."""
    yield from _link_factory(protected=True)
