"""The commands that run the two ends of the proxy, and the one that makes their key.

The flags are declared here and read in `daemon.settings`, which reads the same keys from a file.
So every value stays text, and a default of None means that the flag was not given.
"""

from typing import TYPE_CHECKING, Annotated

import typer

from hamstream_service.cli.common import Admin, Metrics, Udp, example, given, group, option
from hamstream_service.cli.help import command_with
from hamstream_service.text import say

if TYPE_CHECKING:
    from hamstream_service.daemon.settings import ProxySettings

_KEY_FILE_MODE = 0o600  # Whoever can read a key can use the link.
_SERVER_EXAMPLE = "hamstream proxy server --link 7000 --target 8000"
_CLIENT_EXAMPLE = "hamstream proxy client --listen 8080 --link 7000"
_ABOUT_ADDRESSES = (
    "ADDR is HOST:PORT, [::1]:PORT, PORT (loopback), unix:PATH or serial:DEVICE?baud=115200. "
    "--listen and --target also take udp:HOST:PORT, and --listen takes pty:PATH and stdio. "
    "Add ?max-age=300ms to a pty:, serial: or udp: forward, at both ends, to drop what is late.\n\n"
    "A connection to --listen NAME=ADDR at either end reaches --target NAME=ADDR at the other."
)

app = group(
    f"Carry connections, or datagrams, across a link that damages them.\n\n{_ABOUT_ADDRESSES}",
    _SERVER_EXAMPLE,
    _CLIENT_EXAMPLE,
)
keygen_app = group()
_ProxyCommand = command_with(
    {
        "Where": "link listen target config",
        "Who may use it": "key_file allow",
        "For a serial line or radio": "half_duplex line_rate duty_cycle compress escape keepalive",
        "The code, which tunes itself by default": "r code max_frame",
        "For a line with no way back, which also takes -r and --redundancy": "one_way",
        "For a link over UDP": "udp redundancy max_redundancy group_time",
        "Running it": "admin metrics resume_timeout drain_timeout",
    }
)

Listen = Annotated[
    list[str] | None, option("[NAME=]ADDR", "Where applications connect. May be repeated.")
]
Target = Annotated[
    list[str] | None, option("[NAME=]ADDR", "Where the far end's connections go. May be repeated.")
]
HalfDuplex = Annotated[
    bool, typer.Option("--half-duplex", help="Take turns, on RS-485 and simple radios.")
]
OneWay = Annotated[
    bool,
    typer.Option(
        "--one-way",
        help="The client only sends, and servers only listen. Their --target may be stdio or pty:.",
    ),
]
LineRate = Annotated[
    str | None, option("SPEED", "Never send faster, in bits a second: a radio's air rate.")
]
DutyCycle = Annotated[
    str | None, option("SHARE", "Be on the air no more than this, at --line-rate: 1%, say.")
]
Compress = Annotated[
    bool, typer.Option("--compress", help="Compress both ways. Lengths show through a key.")
]
Escape = Annotated[
    str | None, option("xonxoff|HEX,...", "Keep these bytes off the line. Give it at both ends.")
]
Keepalive = Annotated[str | None, option("TIME", "How often an idle link is tested [default: 3s].")]
R = Annotated[
    str | None, option("R|auto", "Fix the code: 2 is strongest, 12 cheapest [default: auto].", "-r")
]
Code = Annotated[
    str | None,
    option(
        "extended|hamming",
        "Only the extended code suits heavy noise [default: extended].",
        "--code",
    ),
]
KeyFile = Annotated[
    str | None, option("PEM", "Encrypt and authenticate, with a file from `keygen`.")
]
Allow = Annotated[list[str] | None, option("CIDR", "Accept only these networks. May be repeated.")]
Config = Annotated[str | None, option("FILE", "Read these options from TOML; flags override it.")]
MaxFrame = Annotated[str | None, option("SIZE", "The largest frame to send [default: 512K].")]
ResumeTimeout = Annotated[
    str | None, option("TIME", "How long streams wait for a lost link [default: 120s].")
]
DrainTimeout = Annotated[
    str | None, option("TIME", "How long streams have after SIGTERM [default: 30s].")
]
Redundancy = Annotated[
    str | None, option("SHARE|auto", "Parity to add [default: auto; with --one-way, 20%].")
]
MaxRedundancy = Annotated[str | None, option("SHARE", "The most that auto adds [default: 200%].")]
GroupTime = Annotated[str | None, option("TIME", "The longest wait for parity [default: 10ms].")]


@app.command(
    cls=_ProxyCommand,
    help=f"Listen on the link, and connect each stream to its target.\n\n{_ABOUT_ADDRESSES}",
    epilog=example(
        _SERVER_EXAMPLE,
        "hamstream proxy server --link 'serial:/dev/ttyUSB0?baud=57600' --target 22",
    ),
)
def server(
    context: typer.Context,
    *,
    link: Annotated[list[str] | None, option("ADDR", "Where clients reach this server.")] = None,
    target: Target = None,
    listen: Listen = None,
    half_duplex: HalfDuplex = False,
    line_rate: LineRate = None,
    duty_cycle: DutyCycle = None,
    compress: Compress = False,
    escape: Escape = None,
    keepalive: Keepalive = None,
    r: R = None,
    code: Code = None,
    key_file: KeyFile = None,
    allow: Allow = None,
    admin: Admin = None,
    metrics: Metrics = None,
    config: Config = None,
    max_frame: MaxFrame = None,
    resume_timeout: ResumeTimeout = None,
    drain_timeout: DrainTimeout = None,
    one_way: OneWay = False,
    udp: Udp = False,
    redundancy: Redundancy = None,
    max_redundancy: MaxRedundancy = None,
    group_time: GroupTime = None,
) -> None:
    _run(context, config, is_server=True)


@app.command(
    cls=_ProxyCommand,
    help=(
        f"Listen for applications, and carry their connections over the link.\n\n{_ABOUT_ADDRESSES}"
    ),
    epilog=example(
        _CLIENT_EXAMPLE,
        "hamstream proxy client --listen 2222 --link 'serial:/dev/ttyUSB0?baud=57600'",
    ),
)
def client(
    context: typer.Context,
    *,
    link: Annotated[list[str] | None, option("ADDR", "Where the server is.")] = None,
    listen: Listen = None,
    target: Target = None,
    half_duplex: HalfDuplex = False,
    line_rate: LineRate = None,
    duty_cycle: DutyCycle = None,
    compress: Compress = False,
    escape: Escape = None,
    keepalive: Keepalive = None,
    r: R = None,
    code: Code = None,
    key_file: KeyFile = None,
    allow: Allow = None,
    admin: Admin = None,
    metrics: Metrics = None,
    config: Config = None,
    max_frame: MaxFrame = None,
    resume_timeout: ResumeTimeout = None,
    drain_timeout: DrainTimeout = None,
    one_way: OneWay = False,
    udp: Udp = False,
    redundancy: Redundancy = None,
    max_redundancy: MaxRedundancy = None,
    group_time: GroupTime = None,
) -> None:
    _run(context, config, is_server=False)


def _run(context: typer.Context, config: str | None, *, is_server: bool) -> None:
    from hamstream_service.daemon import process
    from hamstream_service.daemon.build import build_proxy
    from hamstream_service.daemon.settings import proxy_settings

    settings = proxy_settings(is_server=is_server, flags=given(context, "config"), config=config)
    process.run(
        build_proxy(is_server=is_server, settings=settings),
        purpose=_purpose(settings, is_server=is_server),
        admin=settings.admin,
        metrics=settings.metrics,
        drain_timeout=settings.drain_timeout,
        warnings=settings.warnings,
        quiet=any(each.address.kind == "stdio" for each in settings.listens + settings.targets),
    )


def _purpose(settings: "ProxySettings", *, is_server: bool) -> str:
    """What this end is for, and whether it is secure, for the first line of its log."""
    from hamstream.oneway import OneWayOptions

    if not is_server:
        purpose = f"for the link to {settings.link}"
    elif len(settings.targets) == 1:
        purpose = f"for the target {settings.targets[0]}"
    else:
        purpose = "for a client's link"
    if isinstance(settings.options, OneWayOptions):
        purpose += ", one way"
    tls = getattr(settings.options, "tls", None)  # Only an ordinary link's options have the field.
    security = "with TLS" if tls else "neither private nor authenticated"
    return f"{purpose} ({security})"


@keygen_app.command(epilog=example("hamstream keygen -o link.pem"))
def keygen(
    *,
    out: Annotated[str, option("PEM", "Where to write it.", "-o", "--output")],
    force: Annotated[bool, typer.Option("--force", help="Overwrite the file.")] = False,
) -> None:
    """Write a private key file, to be copied to both ends of a link."""
    from hamstream.aio import new_key
    from hamstream.storage import create

    if out == "-":
        print(new_key().decode(), end="")
        return
    with create(out, replace=force) as output:
        output.write([new_key()])
        output.commit(mode=_KEY_FILE_MODE)
    say(f"{out}: keep it secret, copy it to both ends, and give each --key-file {out}")
