"""Acts at a chosen moment while a set is written."""

from contextlib import contextmanager
from itertools import count
from unittest import mock

from hamstream.files.sets.store import SetStore


@contextmanager
def between_groups(action, *, after):
    """Call `action` when this many groups have been written, just before the next."""
    write_group = SetStore.write_group
    groups_written = count()

    def act_and_write(*arguments):
        if next(groups_written) == after:
            action()
        return write_group(*arguments)

    with mock.patch.object(SetStore, "write_group", act_and_write):
        yield
