"""Changes between contents that lie in memory."""

from hamstream.source import Source
from hamstream.storage.compare import change_between


class MemorySource(Source):
    def __init__(self, data):
        self._data = memoryview(data).cast("B")
        super().__init__(len(self._data))

    def read_at(self, position, into):
        part = self._data[position : position + len(into)]
        into[: len(part)] = part
        return len(part)


def change_of(old, new, shifts=(0,)):
    return change_between(MemorySource(old), MemorySource(new), shifts)


def read(source):
    """All of a source. It asks for more, so that any bytes past the source's size show."""
    return source.peek(0, source.size + 9)
