"""Shows which rule of a list settled a question."""

import io

import hamstream
from hamstream.format import Reader
from hamstream.storage.reading import FileSource
from hamstream.storage.spool import scratch


def watch(module, monkeypatch):
    """Returns a list, which gets the name of each of the module's rules that answers or raises."""
    deciders = []

    def watched(rule):
        def call(evidence):
            deciders.append(rule.__name__)
            answer = rule(evidence)
            if not answer:
                deciders.pop()
            return answer

        return call

    monkeypatch.setattr(module, "RULES", tuple(map(watched, module.RULES)))
    return deciders


def read(stored):
    """Which file was read, and how it fared, in words."""
    try:
        reader = Reader(FileSource(io.BytesIO(stored)), scratch)
        lost = [span for segment in reader.segments() for span in segment.lost]
    except hamstream.HamstreamError as error:
        return f"{type(error).__name__}: {error}"
    outcome = "with a loss" if lost else "whole"
    return f"file {reader.identity.file_id}, members: {reader.members}, {outcome}"
