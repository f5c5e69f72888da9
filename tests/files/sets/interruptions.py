"""Acts at a chosen moment while a set is written."""

from contextlib import contextmanager

from hamstream.files.sets.store import SetStore


@contextmanager
def between_groups(monkeypatch, count, action):
    """Do something just before the group that follows this many is written."""
    write_group = SetStore.write_group
    written = []

    def counted(*arguments):
        if len(written) == count:
            action()
        written.append(None)
        return write_group(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(SetStore, "write_group", counted)
        yield written
