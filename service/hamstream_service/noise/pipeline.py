"""The faults of one direction of one connection: a row of stages, which can change as data flows.

A rule asks for a fault, and a pipeline keeps one stage for each rule that applies to it. When the
rules change, a stage whose rule remains keeps its queue, and a stage whose rule is gone hands its
queue to the next one that remains. So a change neither loses data nor reorders it.

Like its stages, a pipeline does no I/O and reads no clock.
"""

from __future__ import annotations

from collections.abc import Container, Hashable, Iterator, Sequence
from math import inf
from random import Random
from typing import Any, NamedTuple

from hamstream_service.noise.stages import DialDelay, Item, Memory, Stage, StageContext, Timeout

# Up is towards the target, and down is back to the client.
DIRECTIONS = ("up", "down")

# An item reaches the next stage as of the time when it was due, so that the lateness of timers, a
# millisecond or two each, does not add up along the row. An item that is later than this was held
# up by something else, and the next stage's delay must still apply to it.
_MAX_TIMER_LATENESS = 0.005
# One `flow` moves each stage on at most this often, so that a stage that makes thousands of tiny
# pieces leaves other connections, and the API, their turn.
_MAX_ROUNDS = 256


class Rule(NamedTuple):
    """A fault as it is set: the stage that it needs, and that stage's settings."""

    key: Hashable  # A later rule with the same key changes this one's stage, and does not add one.
    stage_class: type[Stage[Any]]
    settings: Any = None  # Of the type that `stage_class` takes.
    name: str = ""  # Goes into the seed, so that two faults of one kind strike differently.
    chance: float = 1.0  # That a connection gets this fault.


class Pipeline:
    """A row of stages. Items go in by `put`, and come out of `flow` when they are due."""

    def __init__(self, seed: str, counters: dict[str, int], memory: Memory) -> None:
        self._context = StageContext(seed, counters, memory, added_at=0.0)
        self._faults: dict[Hashable, Stage[Any]] = {}  # By their rules' keys, in order.
        # The last stage is no fault. It is there to take the queue of any that is removed.
        self._output: Stage[None] = Stage(self._context, settings=None)
        self._stages: list[Stage[Any]] = [self._output]
        self.delays = False  # Whether what comes out counts as `delayed_writes`.
        self.has_timeout = False  # If so, not even the end of the stream gets through.
        self.dial_delay = 0.0
        self.due = inf  # When `flow` next has work, unless its caller stopped it early.

    @property
    def is_plain(self) -> bool:
        """Whether it has no faults."""
        return not self._faults

    def configure(self, rules: Sequence[Rule], now: float) -> None:
        """Replace the rules with these."""
        chosen = {rule.key: rule for rule in rules if self._applies(rule)}
        self._drain_all_but(chosen, now)
        self._faults = {key: self._stage_for(rule, now) for key, rule in chosen.items()}
        self._stages = [*self._faults.values(), self._output]
        self.delays = any(stage.delays for stage in self._stages)
        self.has_timeout = any(isinstance(stage, Timeout) for stage in self._stages)
        self.dial_delay = sum(
            stage.settings.seconds for stage in self._stages if isinstance(stage, DialDelay)
        )

    def _applies(self, rule: Rule) -> bool:
        """Return whether this pipeline gets the fault. The draw is the same at every call."""
        if rule.chance >= 1:
            return True
        return Random(f"{self._seed_for(rule)} chance").random() < rule.chance

    def _seed_for(self, rule: Rule) -> str:
        return f"{self._context.seed} {rule.name}" if rule.name else self._context.seed

    def _drain_all_but(self, kept_keys: Container[Hashable], now: float) -> None:
        """Move the queue of each stage that is not kept to the next stage that is."""
        next_kept: Stage[Any] = self._output
        # Later stages hold older data, so they go first.
        for key, stage in reversed(self._faults.items()):
            if key in kept_keys:
                next_kept = stage
            else:
                for item in stage.drain():
                    next_kept.put(now, item)

    def _stage_for(self, rule: Rule, now: float) -> Stage[Any]:
        """Return the stage that the rule already has, with its settings, or else a new one."""
        stage = self._faults.get(rule.key)
        if stage is None:
            context = self._context._replace(seed=self._seed_for(rule), added_at=now)
            return rule.stage_class(context, rule.settings)
        if stage.settings != rule.settings:
            stage.configure(rule.settings)
        return stage

    def put(self, item: Item, now: float) -> None:
        self._stages[0].put(now, item)

    def has_room(self, now: float) -> bool:
        return self._stages[0].has_room(now)

    def flow(self, now: float) -> Iterator[Item]:
        """Move on whatever is due, and yield what comes out. The caller may stop at any item."""
        stages = self._stages
        for _ in range(_MAX_ROUNDS):
            while self._output.queue:
                item = self._output.take()
                if item is not None:
                    yield item
            self.due = inf
            moved = False
            # From the last stage to the first, so that each makes room for the one before it.
            for index in reversed(range(len(stages) - 1)):
                stage = stages[index]
                next_stage = stages[index + 1]
                if not next_stage.has_room(now):
                    continue
                due = stage.due(now)
                if due > now:
                    self.due = min(self.due, due)
                    continue
                moved = True
                item = stage.take()
                if item is not None:
                    next_stage.put(max(due, now - _MAX_TIMER_LATENESS), item)
            if not moved:
                return
        self.due = now

    def clear(self) -> None:
        """Drop all that is queued."""
        for stage in self._stages:
            stage.clear()
