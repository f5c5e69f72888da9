"""`make harness` runs the shipped scenarios. This checks that they can fail, and the example."""

import json
import os
import socket
import subprocess
import sys
import time
import tomllib
from xml.etree import ElementTree

import pytest

from hamstream_service.harness import images
from hamstream_service.harness.commands import HarnessError, call, succeeds
from tests.support import HAMSTREAM, ROOT, abort, read_all, run, serving, tool


def docker(*words, **more):
    return subprocess.run([tool("docker"), *words], capture_output=True, text=True, **more)


@pytest.fixture
def base():
    """The base image, once ours are built."""
    try:
        if not succeeds(
            tool("docker"), "image", "inspect", "hamstream", "hamstream-noise", "hamstream-probe"
        ):
            images.build()
        return images.base_image()
    except HarnessError as error:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(str(error))


@pytest.fixture
def image():
    """Builds an image from a Dockerfile's text, and removes it afterwards."""
    tags = []

    def build(text, *flags):
        tags.append(f"hamstream-test-{os.urandom(4).hex()}")
        result = docker("build", "--force-rm", *flags, "-t", tags[-1], "-", input=text)
        assert result.returncode == 0, result.stdout + result.stderr
        return tags[-1]

    yield build
    for tag in tags:
        docker("rmi", tag)


@pytest.mark.parametrize(
    ("scenario", "says"),
    [
        ('noize = ""', "did you mean 'noise'"),
        ('workload = "udp"\nevent = "partition"', "tcp or own"),
    ],
)
def test_a_wrong_scenario(here, scenario, says):
    (here / "s.toml").write_text(f'[[scenario]]\nname = "x"\n{scenario}')
    assert says in run("harness", "--scenarios", "s.toml", code=2).said


def probe(handler):
    """What the TCP workload makes of a server that ends while it is still sending."""
    with serving(handler) as port:
        printed = subprocess.check_output(
            [sys.executable, ROOT / "docker/probe.py", "tcp", "16000000"],
            env=os.environ | {"SERVICE_HOST": "127.0.0.1", "SERVICE_PORT": str(port)},
            stdin=subprocess.DEVNULL,
        )
    return json.loads(printed.splitlines()[-1])["outcome"]


def test_the_workload_tells_a_reset_from_an_early_end():
    def reset(connection):
        connection.sendall(connection.recv(1000))
        time.sleep(0.05)
        abort(connection)

    def end_early(connection):
        connection.sendall(connection.recv(1000))
        connection.shutdown(socket.SHUT_WR)
        read_all(connection)

    # Which of its two threads hears of the reset is up to the kernel.
    assert {probe(reset) for _ in range(8)} == {"reset"}
    assert probe(end_early) == "corrupted"


def test_every_package_goes_into_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = [
        ".".join(path.parent.relative_to(top).parts)
        for top, name in ((ROOT, "hamstream"), (ROOT / "service", "hamstream_service"))
        for path in (top / name).rglob("__init__.py")
    ]
    assert listed == sorted([*found, "hamstream_docker"])


SCENARIOS = """
[[scenario]]
name = "bare"
protected = false
noise = "--ber 1e-4"

[[scenario]]
name = "no event"
workload = "own"
outcome = "passed"
event = "restart noise"
env = {{ WORKLOAD_IMAGE = "{brief}" }}

[[scenario]]
name = "own"
workload = "own"
outcome = "passed"
env = {{ WORKLOAD_IMAGE = "{failing}", TARGET_IMAGE = "{slow}" }}
"""


@pytest.mark.containers
@pytest.mark.timeout(900)
def test_failures_are_reported_and_nothing_is_left(here, base, image):
    def leftovers():
        kinds = ["ps", "-aq"], ["network", "ls", "-q"], ["volume", "ls", "-q"]
        return set(
            "".join(docker(*each, "--filter", "name=^/?hamstream").stdout for each in kinds).split()
        )

    def script(text):
        return image(f'FROM hamstream-probe\nENTRYPOINT ["sh", "-c", "{text}"]')

    scenarios = SCENARIOS.format(
        brief=script("echo done"),
        failing=script("python /opt/probe.py tcp 1000; echo my own words; exit 3"),
        slow=script("sleep 8; exec python /opt/probe.py"),
    )
    (here / "s.toml").write_text(scenarios)
    before = leftovers()
    words = [HAMSTREAM, "harness", "--scenarios", "s.toml", "--no-build"]
    result = subprocess.run(words, capture_output=True, text=True)
    assert result.returncode == 1, result.stderr
    failures = [
        each.get("message") for each in ElementTree.parse("build/harness.xml").iter("failure")
    ]
    assert failures[0] == "the outcome is corrupted, not intact"
    assert "never injected" in failures[1]
    assert failures[2] == "the workload ended with status 3"
    assert '"outcome": "intact"' in result.stdout  # so the slow target was waited for
    assert "    my own words\n" in result.stdout
    assert leftovers() <= before
    about = docker("inspect", "-f", "{{.Config.User}} {{.Config.Healthcheck.Test}}", "hamstream")
    assert about.stdout.startswith("10001 [CMD hamstream admin")


REDIS = """FROM {base}
RUN apt-get update && apt-get install -y --no-install-recommends redis-server
CMD ["redis-server", "--protected-mode", "no", "--save", ""]
"""


@pytest.mark.containers
@pytest.mark.timeout(900)
def test_the_compose_example(base, image):
    """With Debian's Redis, since an image registry may be out of reach."""
    names = {"REDIS_IMAGE": image(REDIS.format(base=base), "--network=host"), "PYTHON_IMAGE": base}
    compose = (
        ["docker", "compose"] if succeeds("docker", "compose", "version") else ["docker-compose"]
    )
    compose += ["-p", f"example{os.urandom(4).hex()}", "-f", ROOT / "docker/example/compose.yaml"]
    try:
        result = subprocess.run(
            [*compose, "run", "--rm", "-T", "tests"],
            env=os.environ | names,
            capture_output=True,
            text=True,
            stdin=subprocess.DEVNULL,
        )
    finally:
        call(*compose, "down", "--timeout", 1, env=os.environ | names)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "Ran 3 tests" in result.stdout + result.stderr
