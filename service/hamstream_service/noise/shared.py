"""What all the stream relays of one process have in common."""

from __future__ import annotations

from dataclasses import dataclass, field

from hamstream.aio import Log
from hamstream_service.noise.stages import Memory


@dataclass
class Shared:
    """The log, and the totals that are limited for a whole process and not for each relay."""

    log: Log
    memory: Memory = field(default_factory=Memory)
    connections: int = 0
