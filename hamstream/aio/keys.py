"""Makes and loads key files: one private key and its own certificate, which both ends trust."""

from __future__ import annotations

import os
import ssl
from contextlib import suppress
from datetime import datetime

from hamstream.errors import FileError, UsageError, adopt

# A key file has about 500 bytes. The bound keeps OpenSSL from searching a huge file for one.
_MAX_KEY_FILE_BYTES = 65536
# A certificate is valid for all time, because a device at the end of a serial line often has no
# clock and starts in 1970.
_VALID_FROM = datetime(1969, 1, 1)
_VALID_UNTIL = datetime(9999, 12, 31, 23, 59, 59)
# Each end sends the certificate in every handshake. A peer trusts only its own copy, so the name
# and the serial number need tell nothing, and are as short as they can be.
_NAME = "h"
_SERIAL_NUMBER = 1
# Of TLS 1.3's key exchanges this has the shortest key share, 32 bytes. Every release accepts it.
_KEY_EXCHANGE = "X25519"


def new_key() -> bytes:
    """The PEM text of a new key file."""
    # These are slow to import, and nothing else needs them.
    from cryptography import x509
    from cryptography.hazmat.primitives import serialization
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

    key = Ed25519PrivateKey.generate()
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, _NAME)])
    builder = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=key.public_key(),
        serial_number=_SERIAL_NUMBER,
        not_valid_before=_VALID_FROM,
        not_valid_after=_VALID_UNTIL,
    )
    certificate = builder.sign(key, algorithm=None)  # Ed25519 has its own hash.
    pem = serialization.Encoding.PEM
    private_part = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return private_part + certificate.public_bytes(pem)


def load_key(
    path: str | os.PathLike[str],
    *,
    is_server: bool,
) -> ssl.SSLContext:
    """A TLS 1.3 context that accepts only a peer with the same file."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if is_server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False
    context.verify_mode = ssl.CERT_REQUIRED
    _leave_out_extras(context, is_server=is_server)
    try:
        with open(path, "rb") as file:
            if len(file.read(_MAX_KEY_FILE_BYTES + 1)) > _MAX_KEY_FILE_BYTES:
                raise _not_a_key_file(path)
        context.load_cert_chain(path, password="")  # Without one, OpenSSL might prompt for it.
        context.load_verify_locations(path)
    except ssl.SSLError:
        raise _not_a_key_file(path) from None
    except OSError as error:
        raise adopt(FileError, error) from None
    return context


def _leave_out_extras(context: ssl.SSLContext, *, is_server: bool) -> None:
    """Leave out what serves only on the web, since each byte takes 33 ms at 300 baud."""
    # These pad the first message to 512 bytes, and make TLS 1.3 look like 1.2, for middleboxes.
    context.options &= ~(ssl.OP_ALL | ssl.OP_ENABLE_MIDDLEBOX_COMPAT)
    context.options |= ssl.OP_NO_TICKET  # No client resumes a TLS session.
    if is_server:
        context.num_tickets = 0


def use_short_key_share(context: ssl.SSLContext) -> None:
    """Have a client offer only the key exchange that takes the fewest bytes.

    The system's own choice may be stronger, and take over 2 kB more. A server needs no such call:
    it takes what the client begins with.
    """
    with suppress(ValueError, ssl.SSLError):  # This OpenSSL lacks it, and so keeps its own choice.
        context.set_ecdh_curve(_KEY_EXCHANGE)


def _not_a_key_file(path: str | os.PathLike[str]) -> UsageError:
    return UsageError(f"{os.fspath(path)} is not a key file: make one with `hamstream keygen`")
