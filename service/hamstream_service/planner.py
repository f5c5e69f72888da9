"""`hamstream plan`: what each setting would do at an error rate, by the decoder's own model."""

from __future__ import annotations

from typing import NamedTuple

from hamstream.codes import MAX_R, MIN_R
from hamstream.format import choose_settings
from hamstream.link import Choice, best_plan, frame_limit, wire_size

EVERY_R = range(MIN_R, MAX_R + 1)
_DEFAULT_R = 7


class FilePlan(NamedTuple):
    r: int
    sector: int
    overhead: float
    burst: int
    loss: float


class RedundancyPlan(NamedTuple):
    redundancy: float
    overhead: float
    burst: int
    loss: float


class LinkPlan(NamedTuple):
    r: int
    frame_size: int
    overhead: float
    goodput: float
    mode: str


def plan_redundancies(size: int, ber: float) -> list[RedundancyPlan]:
    """Format 2, from the least redundancy to the most."""
    plans = []
    for percent in (2, 4, 7, 10, 15, 25, 35, 50):
        identity = choose_settings(redundancy=percent / 100).identity(0, size, None)
        overhead, hole = identity.stored_size(size) / size - 1, identity.summary(size).longest_hole
        plans.append(
            RedundancyPlan(percent / 100, overhead, hole, identity.chance_of_loss(size, ber))
        )
    return plans


def recommend_redundancy(plans: list[RedundancyPlan], risk: float) -> RedundancyPlan | None:
    """Never less than the default, which is there for holes and not for flips."""
    return next((plan for plan in plans if plan.redundancy >= 0.07 and plan.loss <= risk), None)


def plan_file(r: int, extended: bool, sector: int, size: int, ber: float) -> FilePlan:
    identity = choose_settings(r, extended, sector).identity(0, size, None)
    overhead, hole = identity.stored_size(size) / size - 1, identity.summary(size).longest_hole
    return FilePlan(r, sector, overhead, hole, identity.chance_of_loss(size, ber))


def recommend_file(size: int, ber: float, extended: bool, risk: float) -> FilePlan | None:
    """For format 1: its defaults if they do, or else the cheapest, or the safest."""
    plans = [
        plan_file(r, extended, sector, size, ber)
        for r in range(_DEFAULT_R, MIN_R - 1, -1)
        for sector in (4096, 2048, 1024, 512)
    ]
    enough = [plan for plan in plans if plan.loss <= risk]
    if enough:
        return plans[0] if plans[0] in enough else min(enough, key=lambda plan: plan.overhead)
    safest = min(plans, key=lambda plan: plan.loss)
    return safest if safest.loss < 0.5 else None


def plan_link(r: int | None, extended: bool, bits_per_second: float, ber: float) -> LinkPlan:
    """With no `r`, what `-r auto` settles on."""
    code, size, goodput = best_plan(Choice(r, extended), ber, 0.0, frame_limit(bits_per_second / 8))
    return LinkPlan(code.r, size, wire_size(code, size) / size - 1, goodput, str(code))
