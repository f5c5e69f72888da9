"""What the datagram proxies and the datagram relay share: one port, one destination, a sweep."""

from __future__ import annotations

import asyncio
from itertools import count
from typing import Any

from hamstream.aio import Address, Destination, Port
from hamstream_service.daemon.instance import Instance

_SWEEP_TIME = 1.0
_SWEEPS_A_LOOKUP = 30


class DatagramInstance(Instance):
    def __init__(self, address: Address, destination: Address) -> None:
        super().__init__(address)
        self._destination = Destination(destination)
        self._task: asyncio.Task[None] | None = None

    async def start(self) -> None:
        here = Destination(self.address)
        await here.resolve()
        await self._destination.resolve()
        self._port = Port(here, self._on_datagram, bind=True)
        self.address = self._port.address
        self._task = asyncio.create_task(self._keep_sweeping())

    def _on_datagram(self, data: bytes, sender: Any) -> None:
        raise NotImplementedError

    def _sweep(self, everything: bool) -> None:
        """Drop the senders that are idle, or all of them."""
        raise NotImplementedError

    async def _keep_sweeping(self) -> None:
        for sweeps in count(1):
            await asyncio.sleep(_SWEEP_TIME)
            self._sweep(False)
            if sweeps % _SWEEPS_A_LOOKUP == 0:
                await self._destination.refresh()

    def close(self) -> None:
        if self._task:
            self._task.cancel()
            self._sweep(True)
            self._port.close()
