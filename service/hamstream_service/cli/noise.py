"""The noise relay."""

from typing import Annotated

import typer

from hamstream_service.cli.common import Admin, Metrics, Udp, example, given, group, option, read

app = group()


@app.command(
    epilog=example(
        "hamstream noise --listen 7001 --target 7000 --ber 1e-4",
        "hamstream noise --listen 7001 --target 7000 --profile noisy-uart --latency down:50ms",
        "hamstream noise --udp --listen 7001 --target 7000 --drop 5%",
    )
)
def noise(
    context: typer.Context,
    listen: Annotated[str, option("ADDR", "Where to accept connections.")],
    target: Annotated[str, option("ADDR", "Where to pass them on.")],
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
    drop: Annotated[str | None, option("P", "With --udp: drop this share of packets.")] = None,
    reorder: Annotated[
        str | None, option("P", "With --udp: let later packets overtake this share.")
    ] = None,
    admin: Admin = None,
    metrics: Metrics = None,
) -> None:
    """Relay connections to any service, damaging them on the way.

    A fault applies to both directions unless its value says otherwise: up:1e-4,down:1e-3.
    """
    from hamstream_service.daemon import process
    from hamstream_service.daemon.settings import flag, socket_address
    from hamstream_service.noise import conditions
    from hamstream_service.noise.build import build_relay

    faults = given(context, "listen", "target", "seed", "udp", "admin", "metrics")
    ways = conditions.changed(conditions.CLEAN, faults, udp, flag)
    here, there = read("--listen", socket_address, listen), read("--target", socket_address, target)
    scrape = read("--metrics", socket_address, metrics) if metrics else None
    doing = " ".join(f"{key}={value}" for key, value in faults.items()) or "no faults yet"
    process.run(
        build_relay(here, there, ways, seed, udp),
        f"for the target {there} ({doing})",
        admin,
        scrape,
    )
