"""What the TCP workload of docker/probe.py makes of a server that ends while it is sending."""

import json
import os
import socket
import subprocess
import sys
import time

from tests.support import ROOT, abort, read_all, serving

# More than the sockets can buffer, so that the workload is still sending when the server ends.
PAYLOAD_SIZE = 16_000_000


def outcome_against(handler):
    with serving(handler) as port:
        printed = subprocess.check_output(
            # The probe needs only the standard library, and starts sooner without `site`.
            [sys.executable, "-S", ROOT / "docker/probe.py", "tcp", str(PAYLOAD_SIZE)],
            env=os.environ | {"SERVICE_HOST": "127.0.0.1", "SERVICE_PORT": str(port)},
            stdin=subprocess.DEVNULL,
        )
    report = json.loads(printed.splitlines()[-1])
    return report["outcome"]


def test_a_reset_is_reported_whichever_thread_hears_of_it():
    def echo_a_little_and_reset(connection):
        connection.sendall(connection.recv(1000))
        time.sleep(0.05)  # So that both of the workload's threads are waiting when the reset comes.
        abort(connection)

    # Which thread is told is up to the kernel, so this takes several tries.
    outcomes = {outcome_against(echo_a_little_and_reset) for _ in range(8)}
    assert outcomes == {"reset"}


def test_a_clean_end_that_comes_early_is_reported_as_corruption():
    def echo_a_little_and_end(connection):
        connection.sendall(connection.recv(1000))
        connection.shutdown(socket.SHUT_WR)
        read_all(connection)

    assert outcome_against(echo_a_little_and_end) == "corrupted"
