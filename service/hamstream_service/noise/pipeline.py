"""One direction of one connection: the stages that its rules call for, in a row."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from math import inf
from random import Random
from typing import Any, NamedTuple

from hamstream_service.noise.stages import Context, DialDelay, Item, Memory, Stage, Timeout

_LATE = 0.005  # a timer that is this late costs the following stages nothing
_STEPS = 256  # in one go; then other connections, and the API, have their turn


class Rule(NamedTuple):
    """A fault as it is set. Rules with the same `key` are one stage, whose settings may change."""

    key: Hashable
    kind: type[Stage]
    settings: tuple[Any, ...] = ()
    name: str = ""  # goes into the seed
    chance: float = 1.0  # that a connection gets it


class Pipeline:
    def __init__(self, seed: str, counters: dict[str, int], memory: Memory) -> None:
        self._context = Context(seed, counters, memory, 0.0)
        self._keyed: dict[Hashable, Stage] = {}
        self._last = Stage(self._context)  # takes what a removed stage leaves behind
        self._stages = [self._last]
        self.delays = self.discards = False
        self.dial_delay = 0.0
        self.due = inf  # when `flow` next has work, if the output does not hold it up

    @property
    def is_plain(self) -> bool:
        return not self._keyed

    def configure(self, rules: Sequence[Rule], now: float) -> None:
        chosen = {rule.key: rule for rule in rules if self._gets(rule)}
        following = self._last
        for key, stage in reversed(self._keyed.items()):
            if key in chosen:
                following = stage
            else:
                for _, item in stage.drain():
                    following.put(now, item)
        self._keyed = {key: self._stage_for(rule, now) for key, rule in chosen.items()}
        self._stages = [*self._keyed.values(), self._last]
        self.delays = any(stage.delays for stage in self._stages)
        self.discards = any(isinstance(stage, Timeout) for stage in self._stages)
        self.dial_delay = sum(
            rule.settings[0] for rule in chosen.values() if rule.kind is DialDelay
        )

    def _gets(self, rule: Rule) -> bool:
        """The draw is the same each time, so a connection keeps its fate when others change."""
        return rule.chance >= 1 or Random(f"{self._seed_of(rule)} chance").random() < rule.chance

    def _seed_of(self, rule: Rule) -> str:
        return f"{self._context.seed} {rule.name}" if rule.name else self._context.seed

    def _stage_for(self, rule: Rule, now: float) -> Stage:
        stage = self._keyed.get(rule.key)
        if stage is None:
            context = self._context._replace(seed=self._seed_of(rule), began=now)
            return rule.kind(context, *rule.settings)
        if stage.settings != rule.settings:
            stage.settings = rule.settings
            stage.change(*rule.settings)
        return stage

    def put(self, item: Item, now: float) -> None:
        self._stages[0].put(now, item)

    def has_room(self, now: float) -> bool:
        return self._stages[0].has_room(now)

    def flow(self, now: float) -> Iterator[Item]:
        """Move on whatever is due, and yield what comes out. The caller may stop at any item."""
        stages = self._stages
        for _ in range(_STEPS):
            while self._last.queue:
                if (item := self._last.take()) is not None:
                    yield item
            self.due, moved = inf, False
            for index in reversed(range(len(stages) - 1)):
                stage, following = stages[index], stages[index + 1]
                if not following.has_room(now):
                    continue
                if (due := stage.due(now)) > now:
                    self.due = min(self.due, due)
                    continue
                moved = True
                if (item := stage.take()) is not None:
                    following.put(max(due, now - _LATE), item)
            if not moved:
                return
        self.due = now

    def clear(self) -> None:
        for stage in self._stages:
            Stage.drain(stage)
