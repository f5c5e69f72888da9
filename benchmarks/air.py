"""Air time under a duty cycle, and what bringing a link up costs. All on the fake clock."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.results import markdown, publish
from hamstream.aio import load_key, new_key
from hamstream.aio.keys import use_short_key_share
from hamstream.link import LinkOptions, State
from tests.link.lines import model
from tests.link.radios import HOUR, TWO_MINUTES, busiest_shares, rationed_world
from tests.link.simulation import START_TIME, SerialWorld

_NOTE = "Simulated, on a fake clock."


def _air_row(name, *, flagged, is_heard=True, data=b""):
    world = rationed_world(flagged=("client", "server") if flagged else ())
    world.silent = not is_heard
    if data:
        world.open().stream.write(data)
    world.run(2 * HOUR)
    shares = [max(busiest_shares(world, span)) for span in (TWO_MINUTES, HOUR)]
    return [name, "`--duty-cycle 1%`" if flagged else "", *(f"{share:.2%}" for share in shares)]


def air_time():
    rows = []
    for flagged in (False, True):
        rows.append(_air_row("idle", flagged=flagged))
        rows.append(_air_row("calling a peer that is off", flagged=flagged, is_heard=False))
    rows.append(_air_row("sending all it may", flagged=True, data=bytes(60_000)))
    head = ["LoRa at 2,400 bit/s", "flags", "busiest two minutes", "busiest hour"]
    publish("air-time", f"{markdown(head, rows)}\n\n{_NOTE}")


def _ends(options, key_path):
    """Each end's options. On lines as slow as these, a client asks for the short key share."""
    if key_path is None:
        return {"client": options, "server": options}
    client_context = load_key(key_path, is_server=False)
    use_short_key_share(client_context)
    return {
        "client": replace(options, tls=client_context),
        "server": replace(options, tls=load_key(key_path, is_server=True)),
    }


def _coming_up(line, options, key_path):
    """The bytes from each end and the seconds, until both have logged `up`."""
    world = SerialWorld(line, **_ends(options, key_path))
    assert world.run(HOUR, lambda: world.client.state is world.server.state is State.UP)
    return [world.up.carried, world.down.carried, f"{world.now - START_TIME:.1f} s"]


def _lora(air):
    return model("lora", air=air, preamble=12), LinkOptions(half_duplex=True, line_rate=air)


_LINES = {
    "9,600 baud": (model("uart", baud=9600), LinkOptions()),
    "300 baud": (model("uart", baud=300), LinkOptions()),
    "LoRa at 2,400 bit/s": _lora(2400),
    "LoRa at 24 bit/s": _lora(24),
}


def coming_up():
    rows = []
    with TemporaryDirectory() as folder:
        key_path = Path(folder) / "link.pem"
        key_path.write_bytes(new_key())
        for name, (line, options) in _LINES.items():
            rows.append([name, "no", *_coming_up(line, options, key_path=None)])
            rows.append(["the same", "yes", *_coming_up(line, options, key_path)])
    head = ["line", "key", "bytes from the client", "from the server", "time"]
    publish("coming-up", f"{markdown(head, rows)}\n\n{_NOTE}")
