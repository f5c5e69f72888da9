"""The Compose project of docker/compose.yaml, and one scenario run on it.

    workload -> client -> noise -> server -> target

The three in the middle are the *chain*. Each scenario gets a new chain, so that seeds and counters
start again. The target stays for as long as the scenarios ask for the same one.

The workload is a container that runs once. If it prints the line "under way", the scenario's
*event* is injected: a container of the chain is restarted or killed, or a network is cut. The
harness's own workloads end with a line of JSON, which is their report.
"""

from __future__ import annotations

import json
import os
import shlex
import subprocess
import threading
import time
from collections import Counter, deque
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from hamstream_service.harness.commands import (
    DOCKER_FILES,
    QUICK_COMMAND_TIMEOUT,
    HarnessError,
    call,
    require_docker,
    succeeds,
)
from hamstream_service.harness.scenario import Measurements, Scenario

_CHAIN = ("server", "noise", "client")
# Where the services listen, as the Compose file has it.
_LINK_PORT = 7000
_TARGET_PORT = 9000
# Where the probe judges a one-way stream.
_SINK_PORT = 9001

# Timeouts, in seconds. Our own containers need only a few. The target and the workload may be a
# user's, such as a database and a suite of tests, and so get longer.
_CHAIN_START_TIMEOUT = 60
_TARGET_START_TIMEOUT = 120
_WORKLOAD_TIMEOUT = 180
# Once a one-way workload has ended, its stream has only the relay's buffers left to pass.
_SINK_TIMEOUT = 60
# Seconds between two looks at a container that is starting. A look at the target starts a container
# itself, and so is taken less often.
_CHAIN_POLL_SECONDS = 0.1
_TARGET_POLL_SECONDS = 0.2

# A workload may print without end. The last lines are enough to show why it failed.
_KEPT_OUTPUT_LINES = 200
_MAX_LINE_LENGTH = 4096
# Likewise for a service that does not start.
_KEPT_LOG_LINES = 50

# With this many random bytes in its name, a project does not meet another on the same engine.
_PROJECT_ID_BYTES = 4


class ComposeStack:
    """A Compose project of its own. Call `run` for each scenario, and `remove` at the end."""

    def __init__(self) -> None:
        require_docker()
        self._project = f"hamstream{os.urandom(_PROJECT_ID_BYTES).hex()}"
        compose_file = str(DOCKER_FILES / "compose.yaml")
        self._compose_command = [*_find_compose(), "-p", self._project, "-f", compose_file]
        self._project_filter = f"label=com.docker.compose.project={self._project}"
        self._workload_name = f"{self._project}-workload"
        self._env = dict(os.environ)
        self._container_ids: dict[str, str] = {}  # By service.
        self._ready_target_id = ""
        self._output_lines: deque[str] = deque(maxlen=_KEPT_OUTPUT_LINES)
        # What a container had counted when this scenario's event restarted or killed it.
        self._counters_before_event: dict[str, int] = {}

    @property
    def output(self) -> str:
        """The end of what the last scenario's workload printed."""
        return "".join(self._output_lines)

    def run(self, scenario: Scenario) -> Measurements:
        """Return the workload's report, with the counters of all the containers added up."""
        self._output_lines.clear()
        self._counters_before_event = {}
        if scenario.workload == "file":
            return self._run_file_steps(scenario)
        self._start_chain(scenario)
        arguments = self._addresses_behind_noise() if scenario.workload == "bypass" else []
        report = self._run_workload(scenario, arguments)
        if scenario.workload == "one-way":
            report = self._report_of_sink(report["seed"])
        totals = self._total_counters(scenario)
        if totals["flipped_bits"]:
            report["corrected_share"] = totals["corrected_bits"] / totals["flipped_bits"]
        return dict(totals) | report

    def remove(self) -> None:
        """Remove the project's containers, networks and volumes."""
        ids = call("docker", "ps", "-aq", "--filter", self._project_filter).split()
        if ids:
            succeeds("docker", "rm", "--force", "--volumes", *ids)
        self._compose("down", "--volumes", "--remove-orphans")

    def _compose(self, *words: str) -> None:
        call(*self._compose_command, *words, env=self._env)

    # Starting the containers

    def _start_chain(self, scenario: Scenario) -> None:
        self._env = _environment_for(scenario)
        if self._container_ids:
            old_chain = [self._container_ids[service] for service in _CHAIN]
            succeeds("docker", "rm", "--force", *old_chain)
        self._compose("up", "-d", "client")  # It depends on all the others.
        self._container_ids = self._list_containers()
        for service in _CHAIN:
            self._wait_for_daemon(service)
        if self._container_ids["target"] != self._ready_target_id:
            self._wait_for_target()

    def _list_containers(self) -> dict[str, str]:
        """Return the id of each service's container."""
        template = '{{.Label "com.docker.compose.service"}} {{.ID}}'
        listing = call("docker", "ps", "-a", "--filter", self._project_filter, "--format", template)
        return dict(line.split() for line in listing.splitlines())

    def _wait_for_daemon(self, service: str) -> None:
        """Wait until a proxy or relay logs its admin socket, which it does once it is listening."""
        deadline = time.monotonic() + _CHAIN_START_TIMEOUT
        while True:
            log = self._log_of(service)
            if "admin socket" in log:
                return
            is_running = self._inspect(service, "{{.State.Running}}").strip() == "true"
            if not is_running or time.monotonic() > deadline:
                # Its last words may have come since the log was read.
                raise HarnessError(f"{service} did not start: {self._log_of(service) or log}")
            time.sleep(_CHAIN_POLL_SECONDS)

    def _wait_for_target(self) -> None:
        """Wait until the target listens and, if its image has a health check, until that passes."""
        target_id = self._container_ids["target"]
        port = self._env.get("TARGET_PORT") or str(_TARGET_PORT)
        probe = ["docker", "run", "--rm", f"--network=container:{target_id}", "hamstream-probe"]
        template = "{{.State.Running}} {{if .State.Health}}{{.State.Health.Status}}{{end}}"
        deadline = time.monotonic() + _TARGET_START_TIMEOUT
        while time.monotonic() < deadline:
            running, *health = self._inspect("target", template).split()
            if running != "true":
                break
            is_healthy = not health or health == ["healthy"]
            if is_healthy and succeeds(*probe, "listening", port):
                self._ready_target_id = target_id
                return
            time.sleep(_TARGET_POLL_SECONDS)
        log = self._log_of("target")
        raise HarnessError(f"the target did not come to listen on port {port}: {log}")

    # Asking the containers

    def _inspect(self, service: str, template: str) -> str:
        return call("docker", "inspect", "-f", template, self._container_ids[service])

    def _log_of(self, service: str) -> str:
        """Return the end of a container's log, from both of its output streams."""
        result = subprocess.run(
            ["docker", "logs", "--tail", str(_KEPT_LOG_LINES), self._container_ids[service]],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            timeout=QUICK_COMMAND_TIMEOUT,
        )
        return result.stdout

    def _counters_of(self, service: str) -> dict[str, int]:
        container_id = self._container_ids[service]
        printed = call("docker", "exec", container_id, "hamstream", "admin", "stats", "--json")
        stats = json.loads(printed)
        return {name: value for name, value in stats.items() if isinstance(value, int)}

    def _total_counters(self, scenario: Scenario) -> Counter[str]:
        totals = Counter(self._counters_before_event)
        alive = [service for service in _CHAIN if scenario.event != f"kill {service}"]
        with ThreadPoolExecutor() as pool:
            for counters in pool.map(self._counters_of, alive):
                totals.update(counters)
        return totals

    def _report_of_sink(self, seed: int) -> Measurements:
        """Wait for the target to say what became of the one-way stream with this seed."""
        deadline = time.monotonic() + _SINK_TIMEOUT
        while time.monotonic() < deadline:
            for line in self._log_of("target").splitlines():
                if line.startswith(f'{{"seed": {seed},'):
                    report: Measurements = json.loads(line)
                    return report
            time.sleep(_TARGET_POLL_SECONDS)
        return {"outcome": "unreachable"}

    def _addresses_behind_noise(self) -> list[str]:
        """Return every HOST:PORT that a workload should be unable to reach."""
        template = "{{range .NetworkSettings.Networks}}{{.IPAddress}} {{end}}"
        ports = {"noise": _LINK_PORT, "server": _LINK_PORT, "target": _TARGET_PORT}
        addresses = []
        for service, port in ports.items():
            for host in self._inspect(service, template).split():
                addresses.append(f"{host}:{port}")
        return addresses

    # Running the workload

    def _run_file_steps(self, scenario: Scenario) -> Measurements:
        """Wrap, damage and unwrap a file on the volume, each in a container of its own."""
        steps = [["wrap"], ["damage", *shlex.split(scenario.noise)], ["unwrap"]]
        measured: Measurements = {}
        for arguments in steps:
            measured |= self._run_workload(scenario, arguments)
        return measured

    def _run_workload(self, scenario: Scenario, arguments: Sequence[str]) -> Measurements:
        """Run the workload to its end, and return its report."""
        with self._start_workload(scenario, arguments) as process:
            watchdog = threading.Timer(_WORKLOAD_TIMEOUT, process.kill)
            watchdog.start()
            try:
                was_injected = self._follow_workload(process, scenario)
                process.wait()
            finally:
                watchdog.cancel()
                process.kill()
                # That process was only Compose, whose container outlives it.
                succeeds("docker", "rm", "--force", self._workload_name)

        if process.returncode < 0:
            raise HarnessError(f"the workload was stopped after {_WORKLOAD_TIMEOUT} s")
        if process.returncode:
            raise HarnessError(f"the workload ended with status {process.returncode}")
        if scenario.event and not was_injected:
            raise HarnessError(
                f"{scenario.event!r} was never injected: the workload must print the line "
                "'under way', and go on for a few seconds"
            )
        if scenario.workload == "own":
            return {"outcome": "passed"}
        return self._last_report()

    def _start_workload(
        self, scenario: Scenario, arguments: Sequence[str]
    ) -> subprocess.Popen[str]:
        command = [*self._compose_command, "run", "--name", self._workload_name]
        command += ["--no-deps", "-T", "workload"]
        stdin = subprocess.DEVNULL
        if scenario.workload != "own":
            command += [scenario.workload, str(scenario.size), *arguments]
            if scenario.event:
                # The probe waits halfway until its input ends, so it cannot outrun the event.
                stdin = subprocess.PIPE
        return subprocess.Popen(
            command,
            env=self._env,
            text=True,
            errors="replace",
            stdin=stdin,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )

    def _follow_workload(self, process: subprocess.Popen[str], scenario: Scenario) -> bool:
        """Read its output to the end, and return whether the event was injected on the way."""
        assert process.stdout
        was_injected = False
        while line := process.stdout.readline(_MAX_LINE_LENGTH):
            self._output_lines.append(line)
            if line.strip() == "under way" and scenario.event and not was_injected:
                was_injected = self._inject_event(scenario)
                if process.stdin:
                    process.stdin.close()
        return was_injected

    def _last_report(self) -> Measurements:
        for line in reversed(self._output_lines):
            if line.startswith("{"):
                report: Measurements = json.loads(line)
                return report
        return {}

    def _inject_event(self, scenario: Scenario) -> bool:
        """Inject the event and return True, unless the workload has already ended.

        The workload is frozen meanwhile, so that however busy the machine it cannot finish first.
        """
        is_partition = scenario.event == "partition"
        network = f"{self._project}_near"  # Between the client and the noise.
        noise_id = self._container_ids["noise"]
        if not succeeds("docker", "pause", self._workload_name):
            return False
        try:
            if is_partition:
                call("docker", "network", "disconnect", network, noise_id)
            else:
                docker_verb, service = scenario.event.split()
                self._counters_before_event = self._counters_of(service)
                call("docker", docker_verb, self._container_ids[service])
        finally:
            succeeds("docker", "unpause", self._workload_name)
        if is_partition:
            time.sleep(scenario.pause)
            call("docker", "network", "connect", "--alias", "noise", network, noise_id)
        return True


def _find_compose() -> list[str]:
    for command in (["docker", "compose"], ["docker-compose"]):
        if succeeds(*command, "version"):
            return command
    raise HarnessError("the harness needs `docker compose` or `docker-compose`")


def _environment_for(scenario: Scenario) -> dict[str, str]:
    """Return this process's environment, with the variables that the Compose file reads."""
    udp_flag = " --udp" if scenario.workload == "udp" else ""
    env = dict(os.environ)
    env["NOISE_FLAGS"] = scenario.noise + udp_flag
    env["PROXY_FLAGS"] = scenario.proxy + udp_flag
    if scenario.workload == "one-way":
        env["PROXY_FLAGS"] += " --one-way"
        env["TARGET_PORT"] = str(_SINK_PORT)
    if not scenario.protected:
        # Relays that do nothing stand where the proxies stood.
        env["CLIENT"] = "noise --target"
        env["SERVER"] = "noise --listen"
    for name, value in scenario.env.items():
        env[name] = str(value)
    return env
