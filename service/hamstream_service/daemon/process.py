"""Runs an instance as a process: logs, admin socket, metrics, and a graceful stop.

SIGTERM drains the instance first, and SIGINT stops it at once. So does a second signal of either
kind. An instance with one job to do, such as carrying standard input, also stops when that is over.
"""

from __future__ import annotations

import asyncio
import logging
import os
import signal
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from time import monotonic
from typing import TypeAlias

from hamstream.aio import Address, Listener, listen, logger
from hamstream.errors import LinkError
from hamstream_service.daemon.admin import AdminProtocol
from hamstream_service.daemon.admin_client import runtime_folder, socket_path
from hamstream_service.daemon.instance import Instance
from hamstream_service.text import plain

# Each item is a signal, or None for a job that is over.
_StopRequests: TypeAlias = asyncio.Queue[signal.Signals | None]

# The usual soft limit is 1,024. A relay needs two for each of its 4,096 connections, and this
# leaves as many again.
_WANTED_DESCRIPTORS = 16384
# Larger than any frame, and within the 32 MiB up to which glibc moves its threshold for mapping.
_ALLOCATOR_PRIMER_BYTES = 8 << 20
# How long a slow line may take to tell the far end that this one has closed.
_LINGER_SECONDS = 3.0
# No event says that an instance has become idle, so a stop looks this often.
_POLL_SECONDS = 0.02


class _PlainTextFormatter(logging.Formatter):
    """Spells out control characters, since a line may quote what a peer sent."""

    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802 (logging's name)
        return plain(super().formatMessage(record))


def run(
    instance: Instance,
    purpose: str,
    admin: str | None,
    metrics: Address | None,
    *,
    drain_timeout: float = 0,
    warnings: Iterable[str] = (),
    quiet: bool = False,
) -> None:
    """Run the instance until it is stopped.

    `purpose` and `warnings` are for the first lines of the log. A `quiet` process shares a terminal
    with another program, and logs only trouble.
    """
    _set_up_logging(quiet=quiet)
    for warning in warnings:
        logger.warning("%s", warning)
    _raise_descriptor_limit()
    _prime_allocator()
    with asyncio.Runner(loop_factory=_fastest_loop()) as runner:
        runner.run(_serve(instance, purpose, admin, metrics, drain_timeout))


def _set_up_logging(*, quiet: bool) -> None:
    if quiet:
        layout = "hamstream: %(message)s"
    elif "JOURNAL_STREAM" in os.environ:  # The journal stamps each line itself.
        layout = "%(levelname)s %(message)s"
    else:
        layout = "%(asctime)s %(levelname)s %(message)s"
    handler = logging.StreamHandler()
    handler.setFormatter(_PlainTextFormatter(layout, datefmt="%Y-%m-%d %H:%M:%S"))
    logging.basicConfig(handlers=[handler])
    logger.setLevel(logging.WARNING if quiet else logging.INFO)


def _raise_descriptor_limit() -> None:
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _WANTED_DESCRIPTORS
    if hard != resource.RLIM_INFINITY:
        wanted = min(wanted, hard)
    with suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


def _prime_allocator() -> None:
    """Allocate and free one large block, which is never touched.

    From then on glibc keeps frame-sized blocks for reuse. Otherwise it maps each afresh, page fault
    by page fault, which limits a bulk transfer.
    """
    bytes(_ALLOCATOR_PRIMER_BYTES)


def _fastest_loop() -> Callable[[], asyncio.AbstractEventLoop]:
    if os.environ.get("HAMSTREAM_LOOP") != "asyncio":
        with suppress(ImportError):
            import uvloop

            return uvloop.new_event_loop
    return asyncio.new_event_loop


async def _serve(
    instance: Instance,
    purpose: str,
    admin: str | None,
    metrics: Address | None,
    drain_timeout: float,
) -> None:
    stop_requests: _StopRequests = asyncio.Queue()
    _stop_on(signal.SIGTERM, stop_requests)
    _stop_on(signal.SIGINT, stop_requests)
    admin_path = _admin_path(instance, admin)
    with ExitStack() as cleanup:
        cleanup.callback(instance.close)
        await instance.start()
        if metrics:
            from hamstream_service.daemon.metrics import serve_metrics  # It is slow to import.

            metrics, stop_metrics = serve_metrics(instance, metrics)
            cleanup.callback(stop_metrics)
        # Last, so that an answer on the admin socket means that everything is listening.
        admin_listener = await _listen_for_admin(instance, admin_path)
        cleanup.callback(admin_listener.close)
        _log_start(instance, purpose, admin_path, metrics)

        stopped_by = await _wait_for_stop(instance, stop_requests)
        if stopped_by in (signal.SIGTERM, signal.SIGHUP):
            await _drain(instance, drain_timeout, stop_requests)
        failure = _failure_of(instance)
    await _linger(instance)
    logger.info("stopped")
    if failure and stopped_by == signal.SIGINT:
        raise KeyboardInterrupt
    if failure:
        raise LinkError(f"not everything was delivered: {failure}")


def _stop_on(number: signal.Signals, stop_requests: _StopRequests) -> None:
    asyncio.get_running_loop().add_signal_handler(number, stop_requests.put_nowait, number)


def _admin_path(instance: Instance, admin: str | None) -> str:
    if admin:
        return socket_path(admin)
    return os.path.join(runtime_folder(), f"{instance.role}-{os.getpid()}.sock")


async def _listen_for_admin(instance: Instance, path: str) -> Listener:
    clients: set[AdminProtocol] = set()
    address = Address("unix", path)
    return await listen(address, lambda: AdminProtocol(instance, clients), private=True)


def _log_start(instance: Instance, purpose: str, admin_path: str, metrics: Address | None) -> None:
    logger.info("%s listening on %s, %s", instance.role, instance.address, purpose)
    for line in instance.introduction():
        logger.info("%s", line)
    about_metrics = f"; metrics on {metrics}" if metrics else ""
    logger.info("admin socket %s%s", admin_path, about_metrics)


async def _wait_for_stop(instance: Instance, stop_requests: _StopRequests) -> signal.Signals | None:
    """Return the first signal to come, or None if the instance's job is over first."""
    if instance.outcome:
        # ssh ends its ProxyCommand with SIGHUP, when its last bytes may still be on their way.
        _stop_on(signal.SIGHUP, stop_requests)
        instance.outcome.add_done_callback(lambda _: stop_requests.put_nowait(None))
    return await stop_requests.get()


async def _drain(instance: Instance, timeout: float, stop_requests: _StopRequests) -> None:
    instance.drain()
    if instance.busy():
        logger.info("stopping: open connections have %g s to finish", timeout)
    deadline = monotonic() + timeout
    while instance.busy() and monotonic() < deadline and stop_requests.empty():
        await asyncio.sleep(_POLL_SECONDS)
    if instance.busy() and not instance.outcome:  # An unfinished job is reported as an error.
        logger.warning("stopping: the connections still open are reset")


def _failure_of(instance: Instance) -> str | None:
    """Why the instance's job is not done. None if it is, or if there was no job."""
    if not instance.outcome:
        return None
    return instance.outcome.result() if instance.outcome.done() else "it was stopped"


async def _linger(instance: Instance) -> None:
    """Keep the loop running while a closed instance sends its last bytes."""
    deadline = monotonic() + _LINGER_SECONDS
    await asyncio.sleep(_POLL_SECONDS)  # Transports close their sockets on a later turn.
    while instance.lingering() and monotonic() < deadline:
        await asyncio.sleep(_POLL_SECONDS)
