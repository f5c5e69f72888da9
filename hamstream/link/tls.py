"""TLS 1.3 on memory buffers, between `recovery` and the streams."""

from __future__ import annotations

import ssl

# A TLS 1.3 record has a head of 5 bytes, a byte for its type and a tag of 16, around up to 16 KiB.
_RECORD_OVERHEAD = 22
_MAX_RECORD_DATA = 16384
# A record that fitted one of the smallest packets would be mostly overhead. So it may spread over
# four, until it has enough data for the overhead to be under a tenth.
_PACKETS_PER_SMALL_RECORD = 4
_EFFICIENT_RECORD_DATA = 256


class Tls:
    """One end of a TLS connection.

    It raises ssl.SSLError when the peer does not hold the key, or the bytes were tampered with.
    """

    def __init__(self, context: ssl.SSLContext, *, is_server: bool) -> None:
        self._incoming = ssl.MemoryBIO()
        self._outgoing = ssl.MemoryBIO()
        self._ssl = context.wrap_bio(self._incoming, self._outgoing, server_side=is_server)
        self.ready = False  # The handshake is complete.
        self.decrypt(b"")  # This has a client write its first message.

    def decrypt(self, data: bytes | memoryview) -> memoryview:
        """Take the peer's bytes, and return the plaintext of the records that they complete."""
        self._incoming.write(data)
        plaintext = []
        try:
            if not self.ready:
                self._ssl.do_handshake()
                self.ready = True
            while piece := self._ssl.read(_MAX_RECORD_DATA):
                plaintext.append(piece)
        except ssl.SSLWantReadError:
            return memoryview(b"".join(plaintext))
        raise ssl.SSLError("the peer ended TLS")

    def encrypt(self, data: bytes) -> bytes:
        """Return `data` as records, after any handshake bytes that are waiting."""
        if data:
            self._ssl.write(data)
        return self._outgoing.read()

    def take_handshake(self) -> bytes:
        """Return the handshake bytes that are waiting, if any are."""
        return self._outgoing.read()

    @staticmethod
    def plaintext_size(packet_size: int) -> int:
        """Return how much to encrypt at once, for packets that hold `packet_size` bytes."""
        record_count = 1 + packet_size // _MAX_RECORD_DATA
        fills_one_packet = packet_size - _RECORD_OVERHEAD * record_count
        least = min(_EFFICIENT_RECORD_DATA, _PACKETS_PER_SMALL_RECORD * packet_size)
        return max(fills_one_packet, least)
