"""Keeps a running estimate of how often a line goes wrong.

The estimate is a count of *events*, such as wrong bits or lost packets, over the *exposure* in
which they happened: all the bits, or all the packets. Scaling both down by one factor leaves the
rate as it is, and gives more weight to what comes next. That is how the meter forgets.
"""

from __future__ import annotations

# So that the estimate follows a line that changes within a few seconds.
_HALF_LIFE_SECONDS = 1.0
# Decay is applied in steps at least this long, and so not for every packet of a busy line.
_DECAY_STEP_SECONDS = 0.05
# After this many nothing of the past is left. Many more would underflow to a factor of 0.
_MAX_HALF_LIVES = 60
# So many events give the rate to about a tenth. More would only slow the response to a change.
_MAX_EVENTS = 100
# Decay never quite reaches 0. A remainder this small counts as no event, so a line can be clean.
_NEGLIGIBLE_EVENTS = 0.01


class Meter:
    """The recent rate of events. It forgets with time, and as new events come.

    Time alone never takes the exposure below `least_exposure`, so that an idle line keeps enough of
    its past to judge by.
    """

    def __init__(self, least_exposure: float) -> None:
        self.events = 0.0
        self.exposure = 0.0
        self._least_exposure = least_exposure
        self._last_decay_time = 0.0

    @property
    def rate(self) -> float:
        """The events for each unit of exposure."""
        return self.events / self.exposure if self.events > _NEGLIGIBLE_EVENTS else 0.0

    def add(self, events: float, exposure: float, now: float) -> None:
        elapsed = now - self._last_decay_time
        if elapsed > _DECAY_STEP_SECONDS:
            self._decay(elapsed)
            self._last_decay_time = now
        self.events += events
        self.exposure += exposure
        if self.events > _MAX_EVENTS:
            self._scale(_MAX_EVENTS / self.events)

    def _decay(self, seconds: float) -> None:
        if self.exposure > self._least_exposure:
            half_lives = min(_MAX_HALF_LIVES, seconds / _HALF_LIFE_SECONDS)
            least_factor = self._least_exposure / self.exposure
            self._scale(max(0.5**half_lives, least_factor))

    def _scale(self, factor: float) -> None:
        self.events *= factor
        self.exposure *= factor
