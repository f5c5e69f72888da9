"""A pair of LoRa radios under a duty cycle, and how much each was on the air."""

from dataclasses import replace

from hamstream.link import LinkOptions
from tests.link.lines import model
from tests.link.simulation import SerialWorld

AIR_RATE = 2400
DUTY_CYCLE = 0.01
TWO_MINUTES = 120
HOUR = 3600


def rationed_world(
    *, half_duplex=True, flagged=("client", "server"), ends=None, air=AIR_RATE, **changes
):
    """The ends that are `flagged` have the duty cycle. `ends` are options to begin with."""
    options = {}
    for name in ("client", "server"):
        options[name] = replace(
            ends[name] if ends else LinkOptions(),
            half_duplex=half_duplex,
            line_rate=air,
            duty_cycle=DUTY_CYCLE if name in flagged else None,
        )
    turns = "none" if half_duplex else "duplex"
    return SerialWorld(model("lora", air=air, preamble=12, turns=turns, **changes), **options)


def busiest_share(transmissions, span):
    """Return the largest share of any `span` seconds that these starts and lengths take."""
    totals = [0.0]
    for index, (start_time, _) in enumerate(transmissions):
        end_time = start_time + span
        within = [each for each in transmissions[index:] if each[0] < end_time]
        totals.append(sum(min(seconds, end_time - time) for time, seconds in within))
    return max(totals) / span


def busiest_shares(world, span):
    """Return that of the client, and that of the server."""
    return [busiest_share(transmissions, span) for transmissions in world.line.transmissions]
