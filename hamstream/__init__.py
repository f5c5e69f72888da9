"""Keep bytes intact on media and links that damage them.

>>> import hamstream
>>> hamstream.unwrap(hamstream.wrap(b"data"))
b'data'
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from hamstream.errors import (
    DamageError,
    FileError,
    FormatError,
    HamstreamError,
    LinkError,
    NewerFormatError,
    UsageError,
)

if TYPE_CHECKING:
    from hamstream.aio.api import Server, open_connection, start_server
    from hamstream.codes import Hadamard, Hamming, LinearCode
    from hamstream.files.api import open, protect, repair, unwrap, verify, wrap
    from hamstream.files.report import Report

__version__ = "1.1.0"

__all__ = [
    "DamageError",
    "FileError",
    "FormatError",
    "Hadamard",
    "Hamming",
    "HamstreamError",
    "LinearCode",
    "LinkError",
    "NewerFormatError",
    "Report",
    "Server",
    "UsageError",
    "open",
    "open_connection",
    "protect",
    "repair",
    "start_server",
    "unwrap",
    "verify",
    "wrap",
]

# These are loaded on first use, so that wrapping a file never pays for importing asyncio.
_LAZY_NAMES_BY_MODULE = {
    "aio.api": ("Server", "open_connection", "start_server"),
    "codes": ("Hadamard", "Hamming", "LinearCode"),
    "files.api": ("open", "protect", "repair", "unwrap", "verify", "wrap"),
    "files.report": ("Report",),
}

# A type checker that saw `__getattr__` would accept any misspelled name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _LAZY_NAMES_BY_MODULE.items():
            if name in names:
                return getattr(_import_module(f"hamstream.{module}"), name)
        raise AttributeError(f"module 'hamstream' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
