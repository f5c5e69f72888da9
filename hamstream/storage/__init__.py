"""The file system, with no Hamming in it. Internal.

`reading` and `spool` make sources of files and pipes, and `output` writes new files. To alter a
file that exists, `compare` works out a `change`, `journal` records it and `apply` makes it.
"""

from hamstream.storage.access import status_of
from hamstream.storage.output import Output, create, refuse_existing
from hamstream.storage.reading import source_for

__all__ = ["Output", "create", "refuse_existing", "source_for", "status_of"]
