"""What the datagram proxies and the datagram relay share: one port, one destination, a sweep."""

from __future__ import annotations

import asyncio
from itertools import count
from typing import Any

from hamstream.aio import Address, Destination, Port
from hamstream_service.daemon.instance import Instance

# A sweep also renews a client's socket when its address has gone, so this bounds that outage.
_SWEEP_SECONDS = 1.0
# The destination's name is looked up again every half minute, to follow it when it moves.
_SWEEPS_PER_LOOKUP = 30


class DatagramInstance(Instance):
    """An instance that takes datagrams at `address`, and sends them on towards `destination`."""

    def __init__(self, address: Address, destination: Address) -> None:
        super().__init__(address)
        self._destination = Destination(destination)
        self._port: Port
        self._sweep_task: asyncio.Task[None] | None = None

    async def start(self) -> None:
        here = Destination(self.address)
        await here.resolve()
        await self._destination.resolve()
        self._port = Port(here, self._on_datagram, bind=True)
        self.address = self._port.address
        self._sweep_task = asyncio.create_task(self._keep_sweeping())

    def _on_datagram(self, data: bytes, sender: Any) -> None:
        """Take a datagram that has come to `address`."""
        raise NotImplementedError

    def _sweep(self, *, everything: bool) -> None:
        """Drop the senders that are idle, or on closing all of them."""
        raise NotImplementedError

    async def _keep_sweeping(self) -> None:
        for sweeps in count(start=1):
            await asyncio.sleep(_SWEEP_SECONDS)
            self._sweep(everything=False)
            if sweeps % _SWEEPS_PER_LOOKUP == 0:
                await self._destination.refresh()

    def close(self) -> None:
        if self._sweep_task:  # Otherwise it never started, and has no port.
            self._sweep_task.cancel()
            self._sweep(everything=True)
            self._port.close()
