"""`make harness` runs the shipped scenarios. This checks that they can fail, and the example."""

import os
import subprocess
from xml.etree import ElementTree

import pytest

from hamstream_service.harness import images
from hamstream_service.harness.commands import HarnessError, call, succeeds
from tests.support import HAMSTREAM, ROOT, tool

# On a fresh machine the first test builds the images.
pytestmark = [pytest.mark.containers, pytest.mark.timeout(900)]


def docker(*words, **options):
    return subprocess.run([tool("docker"), *words], capture_output=True, text=True, **options)


@pytest.fixture
def base_image():
    """The name of the base image, once our own images are built."""
    our_images = ["hamstream", "hamstream-noise", "hamstream-probe"]
    try:
        if not succeeds(tool("docker"), "image", "inspect", *our_images):
            images.build()
        return images.base_image()
    except HarnessError as error:
        if os.environ.get("CI"):
            pytest.fail(str(error))
        pytest.skip(str(error))


@pytest.fixture
def build_image():
    """Builds an image from the text of a Dockerfile, and removes it after the test."""
    tags = []

    def build(dockerfile, *flags):
        tag = f"hamstream-test-{os.urandom(4).hex()}"
        tags.append(tag)
        result = docker("build", "--force-rm", *flags, "-t", tag, "-", input=dockerfile)
        assert result.returncode == 0, result.stdout + result.stderr
        return tag

    yield build
    for tag in tags:
        docker("rmi", tag)


def harness_resources():
    """Return the ids of the containers, networks and volumes that a harness may have made."""
    ids = set()
    for listing in (["ps", "-aq"], ["network", "ls", "-q"], ["volume", "ls", "-q"]):
        ids.update(docker(*listing, "--filter", "name=^/?hamstream").stdout.split())
    return ids


FAILING_SCENARIOS = """
[[scenario]]
name = "bare"
protected = false
noise = "--ber 1e-4"

[[scenario]]
name = "no event"
workload = "own"
outcome = "passed"
event = "restart noise"
env = {{ WORKLOAD_IMAGE = "{brief_workload}" }}

[[scenario]]
name = "own"
workload = "own"
outcome = "passed"
env = {{ WORKLOAD_IMAGE = "{failing_workload}", TARGET_IMAGE = "{slow_target}" }}
"""


def test_failures_are_reported_and_nothing_is_left(here, base_image, build_image):
    def image_that_runs(script):
        return build_image(f'FROM hamstream-probe\nENTRYPOINT ["sh", "-c", "{script}"]')

    scenarios = FAILING_SCENARIOS.format(
        brief_workload=image_that_runs("echo done"),
        failing_workload=image_that_runs(
            "python /opt/probe.py tcp 1000; echo my own words; exit 3"
        ),
        slow_target=image_that_runs("sleep 8; exec python /opt/probe.py"),
    )
    (here / "s.toml").write_text(scenarios)
    resources_before = harness_resources()

    command = [HAMSTREAM, "harness", "--scenarios", "s.toml", "--no-build"]
    result = subprocess.run(command, capture_output=True, text=True)

    assert result.returncode == 1, result.stderr
    junit = ElementTree.parse("build/harness.xml")
    bare, no_event, own = [failure.get("message") for failure in junit.iter("failure")]
    assert bare == "the outcome is corrupted, not intact"
    assert "never injected" in no_event
    assert own == "the workload ended with status 3"
    assert '"outcome": "intact"' in result.stdout  # So the slow target was waited for.
    assert "    my own words\n" in result.stdout
    assert harness_resources() <= resources_before


def test_the_product_image_has_its_own_user_and_a_health_check(base_image):
    result = docker("inspect", "-f", "{{.Config.User}} {{.Config.Healthcheck.Test}}", "hamstream")
    assert result.stdout.startswith("10001 [CMD hamstream admin")


# Debian's Redis, since an image registry may be out of reach.
REDIS_DOCKERFILE = """FROM {base}
RUN apt-get update && apt-get install -y --no-install-recommends redis-server
CMD ["redis-server", "--protected-mode", "no", "--save", ""]
"""


def test_the_compose_example_passes(base_image, build_image):
    redis_image = build_image(REDIS_DOCKERFILE.format(base=base_image), "--network=host")
    env = os.environ | {"REDIS_IMAGE": redis_image, "PYTHON_IMAGE": base_image}
    has_plugin = succeeds("docker", "compose", "version")
    compose = ["docker", "compose"] if has_plugin else ["docker-compose"]
    compose += ["-p", f"example{os.urandom(4).hex()}", "-f", ROOT / "docker/example/compose.yaml"]
    try:
        result = subprocess.run(
            [*compose, "run", "--rm", "-T", "tests"],
            env=env,
            capture_output=True,
            text=True,
            stdin=subprocess.DEVNULL,
        )
    finally:
        call(*compose, "down", "--timeout", 1, env=env)
    output = result.stdout + result.stderr
    assert result.returncode == 0, output
    assert "Ran 3 tests" in output
