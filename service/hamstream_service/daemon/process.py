"""Runs an instance as a process: logs, admin socket, metrics, and a graceful stop."""

from __future__ import annotations

import asyncio
import logging
import os
import signal
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from time import monotonic

from hamstream.aio import Address, listen, logger
from hamstream.errors import LinkError
from hamstream_service.daemon.admin import AdminProtocol
from hamstream_service.daemon.admin_client import runtime_folder, socket_path
from hamstream_service.daemon.instance import Instance
from hamstream_service.text import plain

_DESCRIPTORS = 16384
_LINGER = 3.0  # for a slow line to take the word that this end has closed


class _Formatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return plain(super().formatMessage(record))


def run(
    instance: Instance,
    purpose: str,
    admin: str | None,
    metrics: Address | None,
    drain_timeout: float = 0,
    warnings: Iterable[str] = (),
    quiet: bool = False,
) -> None:
    """Returns once it is stopped. A `quiet` one, which shares a terminal, logs only trouble."""
    handler = logging.StreamHandler()
    # The journal stamps each line itself.
    stamp = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "
    layout = "hamstream: %(message)s" if quiet else f"{stamp}%(levelname)s %(message)s"
    handler.setFormatter(_Formatter(layout, "%Y-%m-%d %H:%M:%S"))
    logging.basicConfig(handlers=[handler])
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    for warning in warnings:
        logger.warning("%s", warning)
    _raise_descriptor_limit()
    # Once glibc has freed a block this large, it keeps frame-sized ones instead of mapping each
    # afresh, page fault by page fault. The block is never touched.
    bytes(8 << 20)
    with asyncio.Runner(loop_factory=_fastest_loop()) as runner:
        runner.run(_serve(instance, purpose, admin, metrics, drain_timeout))


def _fastest_loop() -> Callable[[], asyncio.AbstractEventLoop]:
    if os.environ.get("HAMSTREAM_LOOP") != "asyncio":
        with suppress(ImportError):
            import uvloop

            return uvloop.new_event_loop
    return asyncio.new_event_loop


def _raise_descriptor_limit() -> None:
    """The usual soft limit, 1,024, is below our limit on streams."""
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _DESCRIPTORS if hard == resource.RLIM_INFINITY else min(hard, _DESCRIPTORS)
    with suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


async def _serve(
    instance: Instance,
    purpose: str,
    admin: str | None,
    metrics: Address | None,
    drain_timeout: float,
) -> None:
    signals: asyncio.Queue[int] = asyncio.Queue()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, signals.put_nowait, number)
    path = (
        socket_path(admin)
        if admin
        else os.path.join(runtime_folder(), f"{instance.role}-{os.getpid()}.sock")
    )
    with ExitStack() as stack:
        stack.callback(instance.close)
        await instance.start()
        if metrics:
            from hamstream_service.daemon.metrics import serve_metrics

            metrics, stop = serve_metrics(instance, metrics)
            stack.callback(stop)
        # Last, so that an answer on the admin socket means that everything is listening.
        clients: set[AdminProtocol] = set()
        listener = await listen(
            Address("unix", path), lambda: AdminProtocol(instance, clients), private=True
        )
        stack.callback(listener.close)
        logger.info("%s listening on %s, %s", instance.role, instance.address, purpose)
        for line in instance.introduction():
            logger.info("%s", line)
        logger.info("admin socket %s%s", path, f"; metrics on {metrics}" if metrics else "")
        stopped_by = await _wait_for_the_end(instance, signals)
        if stopped_by in (signal.SIGTERM, signal.SIGHUP):
            await _drain(instance, drain_timeout, signals)
        failure = instance.outcome and _failure(instance.outcome)
    deadline = monotonic() + _LINGER
    await asyncio.sleep(0.02)  # for closing sockets to send their last words
    while instance.lingering() and monotonic() < deadline:
        await asyncio.sleep(0.02)
    logger.info("stopped")
    if failure and stopped_by == signal.SIGINT:
        raise KeyboardInterrupt
    if failure:
        raise LinkError(f"not everything was delivered: {failure}")


def _failure(outcome: asyncio.Future[str | None]) -> str | None:
    return outcome.result() if outcome.done() else "it was stopped"


async def _wait_for_the_end(instance: Instance, signals: asyncio.Queue[int]) -> int:
    """The signal that came, or 0 if the instance has finished its job."""
    if instance.outcome:
        # ssh ends its ProxyCommand with SIGHUP, when its last bytes may still be on their way.
        asyncio.get_running_loop().add_signal_handler(
            signal.SIGHUP, signals.put_nowait, signal.SIGHUP
        )
        instance.outcome.add_done_callback(lambda _: signals.put_nowait(0))
    return await signals.get()


async def _drain(instance: Instance, timeout: float, signals: asyncio.Queue[int]) -> None:
    instance.drain()
    if instance.busy():
        logger.info("stopping: open connections have %g s to finish", timeout)
    deadline = monotonic() + timeout
    while instance.busy() and monotonic() < deadline and signals.empty():
        await asyncio.sleep(0.02)
    if instance.busy() and not instance.outcome:
        logger.warning("stopping: the connections still open are reset")
