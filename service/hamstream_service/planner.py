"""`hamstream plan`: what each setting would do at an error rate, by the decoder's own model."""

from __future__ import annotations

from collections.abc import Iterable
from operator import attrgetter
from typing import NamedTuple

from hamstream.codes import MAX_R, MIN_R
from hamstream.format import Settings, choose_settings
from hamstream.link import Choice, LinkOptions, best_plan, frame_limit, wire_size
from hamstream.oneway import DEFAULT_FRAME, DEFAULT_REDUNDANCY, LossyLine, OneWayOptions, forecast

EVERY_R = range(MIN_R, MAX_R + 1)

# What `wrap` uses in format 1 unless it is told otherwise.
_DEFAULT_R = 7
DEFAULT_SECTOR = 4096
# The smallest that format 1 allows. Smaller sectors hold fewer flips each, and so survive more.
SMALLEST_SECTOR = 512
_SECTORS = (DEFAULT_SECTOR, 2048, 1024, SMALLEST_SECTOR)

# Format 2's whole range, in steps of about a half.
_REDUNDANCY_PERCENTS = (2, 4, 7, 10, 15, 25, 35, 50)
_DEFAULT_REDUNDANCY = 0.07

# A setting that loses the file more often than not is no recommendation.
_HOPELESS_LOSS = 0.5

# For a one-way line. Past an r of 8 a code saves next to nothing.
_ONE_WAY_PERCENTS = (10, 20, 30, 50, 100, 200, 400)
_ONE_WAY_R = (None, *range(MIN_R, 9))
_ONE_WAY_FRAMES = (DEFAULT_FRAME, 128, 256, 848, 2048, 4096)
# A frame may take about what the default does, which suits a small radio's buffer. It may be longer
# only on a line so fast that a datagram then waits no more than this behind it.
_ONE_WAY_FRAME_BYTES = 528
_ONE_WAY_FRAME_SECONDS = 0.05
# A code must leave no more of the frames than this to the parity, which is there for dropouts.
_ONE_WAY_FLIP_LOSS = 0.01


class FilePlan(NamedTuple):
    """A setting of format 1, and what it does for a file. The fields are JSON keys."""

    r: int
    sector: int
    overhead: float
    burst: int  # The longest hole that the file survives.
    loss: float  # The chance that flipped bits destroy it.


class RedundancyPlan(NamedTuple):
    """As `FilePlan`, for format 2."""

    redundancy: float
    overhead: float
    burst: int
    loss: float


class LinkPlan(NamedTuple):
    """A code for a line, with the frame size that suits it best. The fields are JSON keys."""

    r: int
    frame_size: int
    overhead: float
    goodput: float  # The share of the line's rate that delivers data.
    mode: str


class OneWayPlan(NamedTuple):
    """Settings for a one-way sender, and what they do for a stream. The fields are JSON keys."""

    redundancy: float
    r: int | None  # None for the default codes.
    frame_size: int
    mode: str
    goodput: float
    frame_loss: float  # The share of frames that parity must rebuild.
    loss: float  # The chance that the stream is reset.
    dropout: int  # The most bytes in a row that the line may lose.


class _Forecast(NamedTuple):
    """What the plans of both formats have in common."""

    overhead: float
    burst: int
    loss: float


def _forecast(settings: Settings, size: int, ber: float) -> _Forecast:
    identity = settings.identity(0, size, None)
    return _Forecast(
        overhead=identity.stored_size(size) / size - 1,
        burst=identity.summary(size).longest_hole,
        loss=identity.chance_of_loss(size, ber),
    )


def plan_redundancies(size: int, ber: float) -> list[RedundancyPlan]:
    """Format 2, from the least redundancy to the most."""
    plans = []
    for percent in _REDUNDANCY_PERCENTS:
        redundancy = percent / 100
        settings = choose_settings(redundancy=redundancy)
        plans.append(RedundancyPlan(redundancy, *_forecast(settings, size, ber)))
    return plans


def recommend_redundancy(plans: list[RedundancyPlan], risk: float) -> RedundancyPlan | None:
    """The cheapest that is safe, but never less than the default, which is there for holes."""
    for plan in plans:
        if plan.redundancy >= _DEFAULT_REDUNDANCY and plan.loss <= risk:
            return plan
    return None


def plan_file(r: int, *, extended: bool, sector: int, size: int, ber: float) -> FilePlan:
    settings = choose_settings(r=r, extended=extended, sector=sector)
    return FilePlan(r, sector, *_forecast(settings, size, ber))


def recommend_file(size: int, ber: float, *, extended: bool, risk: float) -> FilePlan | None:
    """For format 1: its defaults if they are safe, else the cheapest that is, else the safest."""
    plans = [
        plan_file(r, extended=extended, sector=sector, size=size, ber=ber)
        for r in range(_DEFAULT_R, MIN_R - 1, -1)
        for sector in _SECTORS
    ]
    default = plans[0]
    if default.loss <= risk:
        return default
    safe = [plan for plan in plans if plan.loss <= risk]
    if safe:
        return min(safe, key=attrgetter("overhead"))
    safest = min(plans, key=attrgetter("loss"))
    return safest if safest.loss < _HOPELESS_LOSS else None


def plan_link(r: int | None, *, extended: bool, bits_per_second: float, ber: float) -> LinkPlan:
    """With no `r`, what `-r auto` settles on."""
    largest_frame = frame_limit(bits_per_second / 8)
    code, size, goodput = best_plan(Choice(r, extended), ber, 0.0, largest_frame)
    return LinkPlan(
        r=code.r,
        frame_size=size,
        overhead=wire_size(code, size) / size - 1,
        goodput=goodput,
        mode=str(code),
    )


def plan_one_way(
    line: LossyLine, size: int, *, extended: bool, bits_per_second: float, risk: float
) -> list[OneWayPlan]:
    """For each redundancy, the fastest code and frame that are safe, or else the safest."""
    longest = max(_ONE_WAY_FRAME_BYTES, bits_per_second / 8 * _ONE_WAY_FRAME_SECONDS)
    links = [
        LinkOptions(r=r, extended=extended, max_frame=frame)
        for r in _ONE_WAY_R
        for frame in _ONE_WAY_FRAMES
    ]
    links = [link for link in links if OneWayOptions(link).frame_wire_size <= longest]
    only_flips = LossyLine(line.ber)
    flip_losses = {link: forecast(OneWayOptions(link), only_flips, 0).frame_loss for link in links}
    most_lost = max(_ONE_WAY_FLIP_LOSS, min(flip_losses.values()))
    links = [link for link in links if flip_losses[link] <= most_lost]
    links.sort(key=lambda link: OneWayOptions(link).frame_wire_size / link.max_frame)
    best_plans = []
    for percent in _ONE_WAY_PERCENTS:
        plans = (_one_way_plan(OneWayOptions(link, percent / 100), line, size) for link in links)
        best_plans.append(_first_safe(plans, risk))
    return best_plans


def _first_safe(plans: Iterable[OneWayPlan], risk: float) -> OneWayPlan:
    unsafe = []
    for plan in plans:
        if plan.loss <= risk:
            return plan
        unsafe.append(plan)
    return min(unsafe, key=attrgetter("loss", "frame_loss"))


def _one_way_plan(options: OneWayOptions, line: LossyLine, size: int) -> OneWayPlan:
    expected = forecast(options, line, size)
    return OneWayPlan(options.redundancy, options.link.r, options.frame_size, *expected)


def recommend_one_way(plans: list[OneWayPlan], risk: float) -> OneWayPlan | None:
    """The fastest that is safe, but with no less parity than the default, which is for fades."""
    safe = [plan for plan in plans if plan.redundancy >= DEFAULT_REDUNDANCY and plan.loss <= risk]
    return max(safe, key=attrgetter("goodput"), default=None)
