"""The targets for the admin socket and the fault injector's API."""

import json

import hamstream
from hamstream.aio import Forward, parse_address
from hamstream.datagram.options import DatagramOptions
from hamstream.link.options import LinkOptions
from hamstream_service.daemon.admin import answer
from hamstream_service.daemon.build import build_proxy
from hamstream_service.daemon.settings import ProxySettings
from hamstream_service.noise import conditions
from hamstream_service.noise.build import build_relay
from hamstream_service.noise.fields import ApiError, parse_json
from hamstream_service.noise.pipeline import Pipeline
from hamstream_service.noise.proxies import Proxy, Wiring
from hamstream_service.noise.relay import Relay
from hamstream_service.noise.shared import Shared
from hamstream_service.noise.stages import End, Memory
from hamstream_service.noise.toxics import TYPES
from tests.fuzz.script import Script


def _instance(kind):
    here = parse_address("1")
    there = parse_address("2")
    if kind in ("noise", "udp noise"):
        return build_relay(here, there, conditions.CLEAN, seed=0, udp=kind == "udp noise")
    options = LinkOptions() if kind == "proxy" else DatagramOptions()
    settings = ProxySettings(here, options, targets=(Forward("a", there),))
    return build_proxy(is_server=True, settings=settings)


def _admin_request(script, step, keys):
    text = script.piece()
    if step == "any line":
        return text
    if step == "command":
        command = ["stats", "links", "reset", "keys"][len(text) % 4]
        return json.dumps({"command": command}).encode()
    key = script.choice(keys)
    if step == "set to JSON":
        return b'{"command": "set", "settings": {"%s": %s}}' % (key.encode(), text)
    return json.dumps({"command": "set", "settings": {key: text.decode("latin-1")}}).encode()


def admin(raw):
    script = Script(raw)
    kind = script.choice(["noise", "udp noise", "proxy", "udp proxy"])
    instance = _instance(kind)
    for step in script.steps(["any line", "command", "set to JSON", "set to text"]):
        request = _admin_request(script, step, instance.settable)
        reply = json.loads(json.dumps(answer(instance, request), allow_nan=False))
        assert "error" in reply or reply["role"] == instance.role
    if kind == "noise":
        _try_rules(instance.relay)


def _try_rules(relay):
    """Whatever was accepted must also work."""
    for rules in relay.rules.values():
        memory = Memory()
        pipeline = Pipeline(seed="", counters=relay.counters, memory=memory)
        pipeline.configure(rules, now=0)
        for item in (memoryview(bytes(20)), End.FIN):
            pipeline.put(item, now=0)
        for now in (0, 1, 1e6):
            list(pipeline.flow(now))
        pipeline.clear()
        assert memory.held == 0


def toxics(raw):
    script = Script(raw)
    there = parse_address("2")
    wiring = Wiring(listen=there, upstream=there, upstream_text="2", enabled=False)
    proxy = Proxy("p", Relay(there, seed="", shared=Shared(log=None)), wiring)
    for step in script.steps(["add any", "add", "add", "change"]):
        kind = script.choice(list(TYPES))
        text = script.piece()
        name = script.choice([*TYPES[kind].attributes, "other"])
        if step != "add any":
            template = b'{"type": "%s", "attributes": {"%s": %s}}'
            text = template % (kind.encode(), name.encode(), text)

        before = proxy.describe()
        try:
            body = parse_json(text)
            if step == "change":
                proxy.change_toxic(f"{kind}_downstream", body)
            else:
                proxy.add_toxic(body)
        except (hamstream.UsageError, ApiError):
            assert proxy.describe() == before
        json.dumps(proxy.describe(), allow_nan=False)
    _try_rules(proxy.relay)
