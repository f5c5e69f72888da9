"""One function for each parser.

Each reads its input as a script of edits or messages, and makes the checksums hold, so that the
fuzzer reaches the code behind them. The saved findings are such scripts. So a change to what is
read from a script, or in which order, changes what they test.
"""

from tests.fuzz.files import manifest, sidecar, wrapped
from tests.fuzz.links import datagram, link, oneway, records
from tests.fuzz.service import admin, toxics

TARGETS = {
    target.__name__: target
    for target in (wrapped, sidecar, manifest, link, records, datagram, oneway, admin, toxics)
}
