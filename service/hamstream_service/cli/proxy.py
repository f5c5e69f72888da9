"""The two ends of the proxy, and their key."""

from typing import Annotated

import typer

from hamstream_service.cli.common import Admin, Metrics, Udp, example, given, group, option
from hamstream_service.text import say

_SERVER = "hamstream proxy server --link 7000 --target 8000"
_CLIENT = "hamstream proxy client --listen 8080 --link 7000"

app = group(
    "Carry connections, or datagrams, across a link that damages them.\n\n"
    "ADDR is HOST:PORT, [::1]:PORT, PORT (loopback), unix:PATH or, for --link, "
    "serial:DEVICE?baud=115200.",
    _SERVER,
    _CLIENT,
)
keygen_app = group()

R = Annotated[
    str | None, option("R|auto", "2 to 12, or follow the error rate [default: auto].", "-r")
]
Code = Annotated[str | None, option("extended|hamming", "[default: extended]", "--code")]
KeyFile = Annotated[str | None, option("PEM", "Run mutual TLS with this file from `keygen`.")]
Allow = Annotated[list[str] | None, option("CIDR", "Accept only these networks. May be repeated.")]
Config = Annotated[str | None, option("FILE", "Read these options from TOML; flags override it.")]
MaxFrame = Annotated[str | None, option("SIZE", "The largest frame to send [default: 512K].")]
Resume = Annotated[
    str | None, option("TIME", "How long streams wait for a lost link [default: 120s].")
]
Drain = Annotated[str | None, option("TIME", "How long streams have after SIGTERM [default: 30s].")]
Redundancy = Annotated[
    str | None, option("SHARE|auto", "With --udp: parity to add [default: auto].")
]
Cap = Annotated[str | None, option("SHARE", "With --udp: the most that auto adds [default: 200%].")]
GroupTime = Annotated[
    str | None, option("TIME", "With --udp: the wait for parity [default: 10ms].")
]


@app.command(
    epilog=example(
        _SERVER, "hamstream proxy server --link serial:/dev/ttyUSB0?baud=57600 --target 22"
    )
)
def server(
    context: typer.Context,
    link: Annotated[str | None, option("ADDR", "Where clients reach this server.")] = None,
    target: Annotated[str | None, option("ADDR", "The one place that it connects to.")] = None,
    r: R = None,
    code: Code = None,
    key_file: KeyFile = None,
    allow: Allow = None,
    admin: Admin = None,
    metrics: Metrics = None,
    config: Config = None,
    max_frame: MaxFrame = None,
    resume_timeout: Resume = None,
    drain_timeout: Drain = None,
    udp: Udp = False,
    redundancy: Redundancy = None,
    max_redundancy: Cap = None,
    group_time: GroupTime = None,
) -> None:
    """Listen on the link, and connect each stream to the target."""
    _run(True, context, config)


@app.command(
    epilog=example(
        _CLIENT, "hamstream proxy client --listen 2222 --link serial:/dev/ttyUSB0?baud=57600"
    )
)
def client(
    context: typer.Context,
    listen: Annotated[str | None, option("ADDR", "Where applications connect.")] = None,
    link: Annotated[str | None, option("ADDR", "Where the server is.")] = None,
    r: R = None,
    code: Code = None,
    key_file: KeyFile = None,
    allow: Allow = None,
    admin: Admin = None,
    metrics: Metrics = None,
    config: Config = None,
    max_frame: MaxFrame = None,
    resume_timeout: Resume = None,
    drain_timeout: Drain = None,
    udp: Udp = False,
    redundancy: Redundancy = None,
    max_redundancy: Cap = None,
    group_time: GroupTime = None,
) -> None:
    """Listen for applications, and carry their connections over the link."""
    _run(False, context, config)


def _run(is_server: bool, context: typer.Context, config: str | None) -> None:
    from hamstream_service.net import build, daemon
    from hamstream_service.net.settings import proxy_settings

    settings = proxy_settings(is_server, given(context, "config"), config)
    purpose = (
        f"for the target {settings.outer}" if is_server else f"for the link to {settings.link}"
    )
    privacy = (
        "with TLS"
        if getattr(settings.options, "tls", None)
        else "neither private nor authenticated"
    )
    instance = build.proxy(is_server, settings)
    daemon.run(
        instance, f"{purpose} ({privacy})", settings.admin, settings.metrics, settings.drain_timeout
    )


@keygen_app.command(epilog=example("hamstream keygen -o link.pem"))
def keygen(
    out: Annotated[str, option("PEM", "Where to write it.", "-o", "--output")],
    force: Annotated[bool, typer.Option("--force", help="Overwrite the file.")] = False,
) -> None:
    """Write a private key file, to be copied to both ends of a link."""
    from hamstream.aio.keys import new_key
    from hamstream.storage import create

    if out == "-":
        print(new_key().decode(), end="")
        return
    with create(out, force) as output:
        output.write([new_key()])
        output.commit(0o600)
    say(f"{out}: keep it secret, copy it to both ends, and give each --key-file {out}")
