"""The commands for fault injection: `noise`, `noise serve` and `harness`.

Each imports what does its work only when it runs, so that other commands start quickly.
"""

from functools import partial
from typing import Annotated

import typer

from hamstream.errors import UsageError
from hamstream_service.cli.common import Admin, Metrics, Udp, example, given, group, option, read
from hamstream_service.cli.help import group_with

app = group(
    "Relay connections to any service, damaging them on the way.\n\n"
    "A fault applies to both directions unless its value says otherwise: up:1e-4,down:1e-3. "
    "P is a chance, such as 1e-4 or 5%. ADDR is HOST:PORT, or PORT for loopback.",
    "hamstream noise --listen 7001 --target 7000 --ber 1e-4",
    "hamstream noise --listen 7001 --target 7000 --profile noisy-uart --latency down:50ms",
    "hamstream noise --udp --listen 7001 --target 7000 --drop 5%",
    cls=group_with(
        options={
            "Where and how": "listen target profile direction seed",
            "Flipped bits": "ber burst_rate burst_bits burst_ber flips window stride",
            "Bytes lost and added": "lose insert repeat run",
            "Timing": "latency jitter rate shared_rate connect_delay slice stall",
            "Endings": "reset_after cut_after",
            "Datagrams": "udp drop reorder",
        },
        commands={},
    ),
)
harness_app = group()

# Every other option of `noise` is a key of `noise.conditions`, and is passed on by its name.
_OPTIONS_THAT_ARE_NO_FAULTS = ("listen", "target", "seed", "udp", "admin", "metrics")


@app.callback(invoke_without_command=True, subcommand_metavar="[serve]")
def noise(
    context: typer.Context,
    *,
    listen: Annotated[str | None, option("ADDR", "Where to accept connections.")] = None,
    target: Annotated[str | None, option("ADDR", "Where to pass them on.")] = None,
    profile: Annotated[
        str | None, option("NAME", "noisy-uart, fading-radio, satellite or lossy-wifi.")
    ] = None,
    direction: Annotated[
        str | None, option("up|down|both", "Up is towards the target [default: both].")
    ] = None,
    seed: Annotated[int, option("N", "The same seed gives the same damage.")] = 0,
    ber: Annotated[str | None, option("P", "Flip each bit with this chance.")] = None,
    burst_rate: Annotated[
        str | None, option("P", "Start a burst at each bit with this chance.")
    ] = None,
    burst_bits: Annotated[str | None, option("N", "A burst's mean length [default: 64].")] = None,
    burst_ber: Annotated[
        str | None, option("P", "The error rate within a burst [default: 0.5].")
    ] = None,
    flips: Annotated[str | None, option("N", "Flip exactly this many bits in each window.")] = None,
    window: Annotated[str | None, option("SIZE", "The window for --flips [default: 4096].")] = None,
    stride: Annotated[
        str | None, option("SIZE", "Put those flips this far apart, in one codeword.")
    ] = None,
    lose: Annotated[
        str | None, option("P", "Lose a run of bytes, at each byte with this chance.")
    ] = None,
    insert: Annotated[str | None, option("P", "Likewise, insert a run of random bytes.")] = None,
    repeat: Annotated[
        str | None, option("P", "Likewise, repeat a run; with --udp, a packet.")
    ] = None,
    run: Annotated[
        str | None, option("N", "The longest run; for --drop, the mean [default: 1].")
    ] = None,
    latency: Annotated[str | None, option("TIME", "Delay everything.")] = None,
    jitter: Annotated[
        str | None, option("TIME", "Vary the delay by up to this, either way.")
    ] = None,
    rate: Annotated[
        str | None, option("SPEED", "Limit the line, in bits a second: 9600, 1Mbit.")
    ] = None,
    shared_rate: Annotated[
        str | None, option("SPEED", "Likewise, for all connections together.")
    ] = None,
    connect_delay: Annotated[
        str | None, option("TIME", "Wait this long before dialling the target.")
    ] = None,
    slice: Annotated[
        str | None, option("SIZE", "Write this much at a time, a millisecond apart.")
    ] = None,
    stall: Annotated[
        bool, typer.Option("--stall", help="Pass nothing until `admin set stall=off`.")
    ] = False,
    reset_after: Annotated[
        str | None, option("SIZE", "Reset a connection after this much.")
    ] = None,
    cut_after: Annotated[
        str | None, option("SIZE", "End a connection cleanly after this much.")
    ] = None,
    udp: Udp = False,
    drop: Annotated[str | None, option("P", "Drop this share of packets.")] = None,
    reorder: Annotated[str | None, option("P", "Let later packets overtake this share.")] = None,
    admin: Admin = None,
    metrics: Metrics = None,
) -> None:
    if context.invoked_subcommand:
        _refuse_options_before_serve(context)
        return
    if listen is None or target is None:
        raise UsageError("--listen ADDR and --target ADDR are both needed")
    from hamstream_service import units
    from hamstream_service.daemon import process
    from hamstream_service.daemon.settings import flag, socket_address
    from hamstream_service.noise.build import build_relay
    from hamstream_service.noise.conditions import CLEAN, apply_settings

    faults = given(context, *_OPTIONS_THAT_ARE_NO_FAULTS)
    conditions = apply_settings(CLEAN, faults, udp=udp, spell_key=flag)
    listen_address = read("--listen", socket_address, listen)
    target_address = read("--target", socket_address, target)
    metrics_address = read("--metrics", socket_address, metrics) if metrics else None
    fault_summary = " ".join(f"{key}={value}" for key, value in faults.items()) or "no faults yet"
    process.run(
        build_relay(listen_address, target_address, conditions, seed, udp=udp),
        purpose=f"for the target {target_address} ({fault_summary})",
        admin=admin,
        metrics=metrics_address,
        warnings=units.doubts(faults),
    )


def _refuse_options_before_serve(context: typer.Context) -> None:
    """Raise an error for the first option of `noise` that was given, which `serve` would ignore."""
    key = next(iter(given(context)), None)
    if key is not None:
        name = key.replace("_", "-")
        raise UsageError(f"--{name} cannot come before `serve`: see `serve --help`")


@app.command(epilog=example("hamstream noise serve", "hamstream noise serve --config proxies.json"))
def serve(
    *,
    api: Annotated[
        str,
        option("ADDR", "Where to serve the API. Whoever reaches it can make this dial anywhere."),
    ] = "127.0.0.1:8474",
    config: Annotated[
        str | None, option("FILE", "A JSON array of proxies to start with.", "--config", "-config")
    ] = None,
    seed: Annotated[
        int, option("N", "The same seed gives the same faults.", "--seed", "-seed")
    ] = 0,
    admin: Admin = None,
    # toxiproxy's own flags, so that a container needs only another image.
    host: Annotated[str | None, typer.Option("-host", hidden=True)] = None,
    port: Annotated[int | None, typer.Option("-port", hidden=True)] = None,
) -> None:
    """Run many named proxies behind toxiproxy's HTTP API."""
    from hamstream.aio import parse_address, tcp_address
    from hamstream_service.daemon import process
    from hamstream_service.noise.http_api import NoiseServer

    api_address = read("--api", lambda text: parse_address(str(text), kinds=("tcp",)), api)
    if port is None:
        port = api_address.number
    address = tcp_address(host or api_address.place, port)
    server = NoiseServer(address, config, seed)
    process.run(server, purpose="for toxiproxy's API", admin=admin, metrics=None)


@harness_app.command(epilog=example("hamstream harness", "hamstream harness --scenarios mine.toml"))
def harness(
    *,
    names: Annotated[
        list[str] | None, typer.Argument(metavar="NAME", help="Run only these.")
    ] = None,
    scenarios: Annotated[
        str | None, option("FILE", "Your own [default: those that come with it].")
    ] = None,
    junit: Annotated[str, option("FILE", "Where to write the results.")] = "build/harness.xml",
    base: Annotated[str | None, option("IMAGE", "A base image with Python 3.11 or later.")] = None,
    no_build: Annotated[
        bool, typer.Option("--no-build", help="Use the images already built.")
    ] = False,
    build_only: Annotated[
        bool, typer.Option("--build-only", help="Build the images, and stop.")
    ] = False,
) -> None:
    """Run workloads in containers, through noise and a proxy pair. It needs Docker."""
    from hamstream_service.harness import images, runner

    if build_only:
        images.build(base)
        return
    all_passed = runner.run(
        names or [],
        scenarios_path=scenarios,
        junit_path=junit,
        build_images=None if no_build else partial(images.build, base),
    )
    if not all_passed:
        raise typer.Exit(1)
