"""Chooses the relay that settings call for."""

from __future__ import annotations

from hamstream.aio import Address
from hamstream.errors import UsageError
from hamstream_service.daemon.instance import Instance
from hamstream_service.noise.conditions import Ways
from hamstream_service.noise.tcp_noise import Noise
from hamstream_service.noise.udp_relay import DatagramNoise


def build_relay(address: Address, target: Address, ways: Ways, seed: int, udp: bool) -> Instance:
    if udp and {address.kind, target.kind} != {"tcp"}:
        raise UsageError("with --udp, addresses are HOST:PORT or PORT")
    if address == target:
        raise UsageError("--listen and --target are the same address, which would be a loop")
    return (DatagramNoise if udp else Noise)(address, target, ways, seed)
