"""Runs the chosen scenarios in containers, reports on them, and leaves nothing behind."""

from __future__ import annotations

import signal
import time
from collections.abc import Callable
from pathlib import Path

from hamstream.errors import explain
from hamstream_service.harness.commands import DOCKER_FILES, HarnessError
from hamstream_service.harness.report import ScenarioResult, print_results, write_junit
from hamstream_service.harness.scenario import Scenario, load_scenarios
from hamstream_service.harness.stack import ComposeStack
from hamstream_service.text import say, unknown


def run(
    names: list[str],
    *,
    scenarios_path: str | None,
    junit_path: str,
    build_images: Callable[[], None] | None,
) -> bool:
    """Run the scenarios with these names, or else all, and return whether they passed.

    If the harness cannot run at all this raises UsageError, so that the command exits with 2.
    """
    scenarios = _choose_scenarios(names, Path(scenarios_path or DOCKER_FILES / "scenarios.toml"))
    stack = ComposeStack()  # This checks for Compose, which is better missed before a long build.
    if build_images:
        build_images()
    try:
        results = [_run_scenario(stack, scenario) for scenario in scenarios]
    finally:
        # A second Ctrl-C must not leave containers running.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        stack.remove()
    print_results(results)
    write_junit(Path(junit_path), results)
    return bool(results) and not any(result.failures for result in results)


def _choose_scenarios(names: list[str], path: Path) -> list[Scenario]:
    try:
        scenarios = load_scenarios(path)
    except OSError as error:
        raise HarnessError(explain(error)) from None
    if not names:
        return scenarios
    known = [scenario.name for scenario in scenarios]
    for name in names:
        if name not in known:
            raise unknown("scenario", name, known)
    return [scenario for scenario in scenarios if scenario.name in names]


def _run_scenario(stack: ComposeStack, scenario: Scenario) -> ScenarioResult:
    say(f"running: {scenario.name}")
    began = time.monotonic()
    try:
        measured = stack.run(scenario)
        failures = scenario.failures_in(measured)
    except HarnessError as error:
        measured = {}
        failures = [str(error)]
    seconds = time.monotonic() - began
    return ScenarioResult(scenario, measured, failures, seconds, stack.output)
