"""Chooses the relay that the settings call for: one for streams, or one for datagrams."""

from __future__ import annotations

from hamstream.aio import Address
from hamstream.errors import UsageError
from hamstream_service.daemon.instance import Instance
from hamstream_service.noise.conditions import LinkConditions
from hamstream_service.noise.tcp_noise import StreamNoise
from hamstream_service.noise.udp_relay import DatagramNoise


def build_relay(
    address: Address, target: Address, conditions: LinkConditions, seed: int, *, udp: bool
) -> Instance:
    """Return a relay from `address` to `target`, which has yet to be started."""
    # HOST:PORT is parsed as the kind "tcp", whichever protocol it is then used for.
    if udp and {address.kind, target.kind} != {"tcp"}:
        raise UsageError("with --udp, addresses are HOST:PORT or PORT")
    if address == target:
        raise UsageError("--listen and --target are the same address, which would be a loop")
    relay_class = DatagramNoise if udp else StreamNoise
    return relay_class(address, target, conditions, seed)
