"""The Compose project, and one scenario run on it."""

from __future__ import annotations

import json
import os
import shlex
import subprocess
import threading
import time
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from hamstream_service.harness.commands import FILES, HarnessError, call, require_docker, works
from hamstream_service.harness.scenario import Scenario

_CHAIN = ("server", "noise", "client")
_WORKLOAD_TIME = 180
_START_TIME, _TARGET_TIME = 60, 120
_KEPT_LINES, _LONGEST_LINE = 200, 4096


class Stack:
    def __init__(self) -> None:
        tools = (
            tool for tool in (["docker", "compose"], ["docker-compose"]) if works(*tool, "version")
        )
        require_docker()
        if not (tool := next(tools, None)):
            raise HarnessError("the harness needs `docker compose` or `docker-compose`")
        self.project = f"hamstream{os.urandom(4).hex()}"
        self._compose = [*tool, "-p", self.project, "-f", str(FILES / "compose.yaml")]
        self._env = dict(os.environ)
        self._ids: dict[str, str] = {}
        self._ready_target = ""
        self._workload_name = f"{self.project}-workload"
        self._lines: deque[str] = deque(maxlen=_KEPT_LINES)

    @property
    def output(self) -> str:
        """The end of what the last scenario's workload printed."""
        return "".join(self._lines)

    def compose(self, *words: str) -> str:
        return call(*self._compose, *words, env=self._env)

    def remove(self) -> None:
        if ids := call(
            "docker", "ps", "-aq", "--filter", f"label=com.docker.compose.project={self.project}"
        ).split():
            works("docker", "rm", "--force", "--volumes", *ids)
        self.compose("down", "--volumes", "--remove-orphans")

    def run(self, scenario: Scenario) -> dict[str, Any]:
        """The workload's result, with the counters of all containers added up."""
        self._lines.clear()
        if scenario.workload == "file":
            result: dict[str, Any] = {}
            for step in (["wrap"], ["damage", *shlex.split(scenario.noise)], ["unwrap"]):
                result |= self._workload(scenario, *step)[0]
            return result
        self._start(scenario)
        places = self._places_behind_the_noise() if scenario.workload == "bypass" else []
        result, totals = self._workload(scenario, *places)
        alive = [name for name in _CHAIN if scenario.event != f"kill {name}"]
        with ThreadPoolExecutor() as pool:
            for stats in pool.map(self._stats, alive):
                totals.update(stats)
        if totals["flipped_bits"]:
            result["corrected_share"] = totals["corrected_bits"] / totals["flipped_bits"]
        return dict(totals) | result

    def _start(self, scenario: Scenario) -> None:
        udp = " --udp" if scenario.workload == "udp" else ""
        # Without protection, relays that do nothing stand where the proxies stood.
        relays = (
            {} if scenario.protected else {"CLIENT": "noise --target", "SERVER": "noise --listen"}
        )
        flags = {"NOISE_FLAGS": scenario.noise + udp, "PROXY_FLAGS": scenario.proxy + udp}
        self._env = {
            **os.environ,
            **flags,
            **relays,
            **{key: str(value) for key, value in scenario.env.items()},
        }
        if self._ids:  # fresh containers, so that the seeds and the counters start again
            works("docker", "rm", "--force", *(self._ids[name] for name in _CHAIN))
        self.compose("up", "-d", "client")
        label = '{{.Label "com.docker.compose.service"}} {{.ID}}'
        listed = call(
            "docker",
            "ps",
            "-a",
            "--filter",
            f"label=com.docker.compose.project={self.project}",
            "--format",
            label,
        )
        self._ids = dict(line.split() for line in listed.splitlines())
        for name in _CHAIN:
            self._await(name)
        if self._ids["target"] != self._ready_target:
            self._await_target()

    def _await_target(self) -> None:
        """Until it listens and, if its image has a health check, until that passes."""
        target, port = self._ids["target"], self._env.get("TARGET_PORT") or "9000"
        look = ("docker", "run", "--rm", f"--network=container:{target}", "hamstream-probe")
        state = "{{.State.Running}} {{if .State.Health}}{{.State.Health.Status}}{{end}}"
        deadline = time.monotonic() + _TARGET_TIME
        while time.monotonic() < deadline:
            running, *health = call("docker", "inspect", "-f", state, target).split()
            if running != "true":
                break
            if health in ([], ["healthy"]) and works(*look, "listening", port):
                self._ready_target = target
                return
            time.sleep(0.2)
        raise HarnessError(
            f"the target did not come to listen on port {port}: {self._log('target')}"
        )

    def _await(self, name: str) -> None:
        deadline = time.monotonic() + _START_TIME
        while "admin socket" not in (log := self._log(name)):
            running = call("docker", "inspect", "-f", "{{.State.Running}}", self._ids[name])
            if running.strip() != "true" or time.monotonic() > deadline:
                raise HarnessError(f"{name} did not start: {self._log(name) or log}")
            time.sleep(0.1)

    def _log(self, name: str) -> str:
        return subprocess.run(
            ["docker", "logs", "--tail", "50", self._ids[name]],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            timeout=60,
        ).stdout

    def _stats(self, name: str) -> dict[str, int]:
        stats = json.loads(
            call("docker", "exec", self._ids[name], "hamstream", "admin", "stats", "--json")
        )
        return {key: value for key, value in stats.items() if isinstance(value, int)}

    def _places_behind_the_noise(self) -> list[str]:
        addresses = "{{range .NetworkSettings.Networks}}{{.IPAddress}} {{end}}"
        return [
            f"{address}:{port}"
            for name, port in (("noise", 7000), ("server", 7000), ("target", 9000))
            for address in call("docker", "inspect", "-f", addresses, self._ids[name]).split()
        ]

    def _workload(self, scenario: Scenario, *more: str) -> tuple[dict[str, Any], Counter[str]]:
        """Its result, and the counts that an event took with it."""
        own = scenario.workload == "own"
        words = [] if own else [scenario.workload, str(scenario.size), *more]
        run = ["run", "--name", self._workload_name, "--no-deps", "-T", "workload"]
        totals: Counter[str] | None = None
        with subprocess.Popen(
            [*self._compose, *run, *words],
            env=self._env,
            text=True,
            errors="replace",
            stdin=subprocess.PIPE if scenario.event and not own else subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        ) as process:
            timer = threading.Timer(_WORKLOAD_TIME, process.kill)
            timer.start()
            try:
                while process.stdout and (line := process.stdout.readline(_LONGEST_LINE)):
                    self._lines.append(line)
                    if line.strip() == "under way" and scenario.event and totals is None:
                        totals = self._strike(scenario)
                        if process.stdin:  # the harness's own workload waits for this
                            process.stdin.close()
                process.wait()
            finally:
                timer.cancel()
                process.kill()
                works("docker", "rm", "--force", self._workload_name)
        if process.returncode < 0:
            raise HarnessError(f"the workload was stopped after {_WORKLOAD_TIME} s")
        if process.returncode:
            raise HarnessError(f"the workload ended with status {process.returncode}")
        if scenario.event and totals is None:
            raise HarnessError(
                f"{scenario.event!r} was never injected: the workload must print the line "
                "'under way', and go on for a few seconds"
            )
        result = next((line for line in reversed(self._lines) if line.startswith("{")), "{}")
        return {"outcome": "passed"} if own else json.loads(result), totals or Counter()

    def _strike(self, scenario: Scenario) -> Counter[str] | None:
        """Returns the counts that it takes with it; None if the workload has already ended.

        The workload is frozen meanwhile, so that however busy the machine it cannot finish first.
        """
        verb, _, name = scenario.event.partition(" ")
        network, noise = f"{self.project}_near", self._ids["noise"]
        if not works("docker", "pause", self._workload_name):
            return None
        try:
            stats = self._stats(name) if name else {}
            if name:
                call("docker", verb, self._ids[name])
            else:
                call("docker", "network", "disconnect", network, noise)
        finally:
            works("docker", "unpause", self._workload_name)
        if not name:
            time.sleep(scenario.pause)
            call("docker", "network", "connect", "--alias", "noise", network, noise)
        return Counter(stats)
