"""Tells whether the far end of a carrier is hamstream, from what comes before its greeting."""

from __future__ import annotations

# How HTTP, SSH and TLS begin. No noise makes one of these from the start of a frame.
_OTHER_PROTOCOLS = (
    b"GET ",
    b"HEAD ",
    b"POST ",
    b"PUT ",
    b"OPTIONS ",
    b"CONNECT ",
    b"PRI * ",
    b"HTTP/",
    b"SSH-",
    b"\x16\x03",
)
_LONGEST_OPENING = max(map(len, _OTHER_PROTOCOLS))
# The size of some 900 hellos. On any line that can carry a link, one would have got through.
_MAX_UNIDENTIFIED_BYTES = 64 * 1024


class PeerRecognition:
    """What is known of whoever is at the far end of one carrier."""

    def __init__(self) -> None:
        self.is_hamstream = False  # The handshake sets it, when a greeting or a packet comes.
        self.began_as_other_protocol = False
        self._bytes_before_greeting = 0

    def note_bytes(self, data: bytes | memoryview) -> None:
        if self.is_hamstream:
            return
        is_first_read = self._bytes_before_greeting == 0
        if is_first_read and bytes(data[:_LONGEST_OPENING]).startswith(_OTHER_PROTOCOLS):
            self.began_as_other_protocol = True
        self._bytes_before_greeting += len(data)

    @property
    def is_unidentified(self) -> bool:
        """Whether it has sent bytes, and none of them made a greeting."""
        return self._bytes_before_greeting > 0 and not self.is_hamstream

    @property
    def is_foreign(self) -> bool:
        """Whether it is surely something else, so that waiting for a greeting is pointless."""
        if self.is_hamstream:
            return False
        return self.began_as_other_protocol or self._bytes_before_greeting > _MAX_UNIDENTIFIED_BYTES
