"""`hamstream noise serve`: toxiproxy's HTTP API in front of any number of proxies."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

import hamstream
from hamstream.aio import Address, Listener, listen
from hamstream.errors import LinkError, UsageError
from hamstream_service.daemon.instance import Facts, Instance
from hamstream_service.daemon.metrics import registry_of
from hamstream_service.noise.fields import MAX_BODY, Refusal, parse_json
from hamstream_service.noise.proxies import Proxies, Proxy
from hamstream_service.noise.relay import Shared
from hamstream_service.text import concerning, read_text

# Some clients refuse a server whose version does not begin with 2.
VERSION = f"2.12.0+hamstream.{hamstream.__version__}"
_BODY_TIME, _IDLE_TIME = 10.0, 300.0
_Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


class NoiseServer(Instance):
    role = "serve"
    settable = ()
    part = "proxy"

    def __init__(self, address: Address, config: str | None, seed: int) -> None:
        super().__init__(address)
        self._config, self._shared = config, Shared(self.log)
        self._proxies = Proxies(address.place, seed, self._shared)
        self._registry = registry_of(self)
        self._listener: Listener | None = None

    async def start(self) -> None:
        if self._config:
            await self._load(self._config)
        application = web.Application(middlewares=[_errors], client_max_size=MAX_BODY)
        application.add_routes(self._routes())
        # What is not HTTP gets its 400, and no traceback in our log.
        silent = logging.Logger("aiohttp", logging.CRITICAL)
        runner = web.AppRunner(
            application, access_log=None, logger=silent, keepalive_timeout=_IDLE_TIME
        )
        await runner.setup()
        assert runner.server
        self._listener = await listen(self.address, runner.server)
        self.address = self._listener.address

    async def _load(self, path: str) -> None:
        with concerning(path), open(path, "rb") as file:
            try:
                await self._proxies.populate(parse_json(read_text(file, MAX_BODY)))
            except Refusal as error:
                raise LinkError(f"{path}: {error}") from None

    def close(self) -> None:
        if self._listener:
            self._listener.close()
        for proxy in self._proxies.by_name.values():
            proxy.close()

    def introduction(self) -> list[str]:
        return [_summary(proxy) for proxy in self._proxies.by_name.values()]

    def counters(self) -> dict[str, int]:
        return self._proxies.totals()

    def service_counters(self) -> dict[str, dict[str, int]]:
        return {name: dict(each.relay.counters) for name, each in self._proxies.by_name.items()}

    def gauges(self) -> dict[str, float]:
        return {"streams_open": self._shared.connections}

    def links(self) -> list[Facts]:
        return [
            {"proxy": name} | connection.facts()
            for name, proxy in self._proxies.by_name.items()
            for connection in proxy.relay.connections
        ]

    def change(self, settings: Mapping[str, object]) -> None:
        raise UsageError(f"its faults are changed through its API, on {self.address}")

    def _routes(self) -> list[web.RouteDef]:
        proxy = "/proxies/{proxy:[^/]+}"
        toxic = proxy + "/toxics/{toxic:[^/]+}"
        return [
            web.get("/version", self._version),
            web.get("/metrics", self._metrics),
            web.post("/reset", self._reset),
            web.post("/populate", self._populate),
            web.get("/proxies", self._list_proxies),
            web.post("/proxies", self._create_proxy),
            web.get(proxy, self._show_proxy),
            *(web.route(method, proxy, self._update_proxy) for method in ("POST", "PATCH")),
            web.delete(proxy, self._remove_proxy),
            web.get(proxy + "/stats", self._show_stats),
            web.get(proxy + "/toxics", self._list_toxics),
            web.post(proxy + "/toxics", self._add_toxic),
            web.get(toxic, self._show_toxic),
            *(web.route(method, toxic, self._change_toxic) for method in ("POST", "PATCH")),
            web.delete(toxic, self._remove_toxic),
        ]

    def _proxy(self, request: web.Request) -> Proxy:
        return self._proxies[request.match_info["proxy"]]

    async def _version(self, request: web.Request) -> web.Response:
        return web.json_response({"version": VERSION})

    async def _metrics(self, request: web.Request) -> web.Response:
        page = generate_latest(self._registry)
        return web.Response(body=page, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def _reset(self, request: web.Request) -> web.Response:
        await self._proxies.reset()
        return web.Response(status=204)

    async def _populate(self, request: web.Request) -> web.Response:
        proxies = await self._proxies.populate(await _body(request))
        return web.json_response({"proxies": [each.describe() for each in proxies]}, status=201)

    async def _list_proxies(self, request: web.Request) -> web.Response:
        return web.json_response(
            {name: each.describe() for name, each in self._proxies.by_name.items()}
        )

    async def _create_proxy(self, request: web.Request) -> web.Response:
        proxy = await self._proxies.create(await _body(request))
        self.log(False, _summary(proxy))
        return web.json_response(proxy.describe(), status=201)

    async def _show_proxy(self, request: web.Request) -> web.Response:
        return web.json_response(self._proxy(request).describe())

    async def _update_proxy(self, request: web.Request) -> web.Response:
        proxy = await self._proxies.update(self._proxy(request).name, await _body(request))
        self.log(False, _summary(proxy))
        return web.json_response(proxy.describe())

    async def _remove_proxy(self, request: web.Request) -> web.Response:
        await self._proxies.remove(request.match_info["proxy"])
        return web.Response(status=204)

    async def _show_stats(self, request: web.Request) -> web.Response:
        return web.json_response(self._proxy(request).stats())

    async def _list_toxics(self, request: web.Request) -> web.Response:
        return web.json_response([each.describe() for each in self._proxy(request).toxics.values()])

    async def _add_toxic(self, request: web.Request) -> web.Response:
        self._proxy(request)  # a 404 comes before a 400
        body = await _body(request)
        return web.json_response(self._proxy(request).add_toxic(body).describe())

    async def _show_toxic(self, request: web.Request) -> web.Response:
        return web.json_response(self._proxy(request).toxic(request.match_info["toxic"]).describe())

    async def _change_toxic(self, request: web.Request) -> web.Response:
        name = self._proxy(request).toxic(request.match_info["toxic"]).name
        body = await _body(request)
        return web.json_response(self._proxy(request).change_toxic(name, body).describe())

    async def _remove_toxic(self, request: web.Request) -> web.Response:
        self._proxy(request).remove_toxic(request.match_info["toxic"])
        return web.Response(status=204)


def _summary(proxy: Proxy) -> str:
    state = "" if proxy.wiring.enabled else ", disabled"
    return f"proxy {proxy.name}: {proxy.address} to {proxy.wiring.upstream}{state}"


async def _body(request: web.Request) -> object:
    with concerning("bad request body"):
        try:
            async with asyncio.timeout(_BODY_TIME):
                return parse_json(await request.read())
        except web.HTTPRequestEntityTooLarge:
            raise UsageError(f"it is larger than the limit of {MAX_BODY:,} bytes") from None
        except (OSError, web.RequestPayloadError):
            raise UsageError("it did not arrive whole") from None


@web.middleware
async def _errors(request: web.Request, handler: _Handler) -> web.StreamResponse:
    """Every error is JSON. A browser gets nothing, or any web page could drive the API."""
    try:
        if (
            request.headers.get("User-Agent", "").startswith("Mozilla/")
            or "Origin" in request.headers
        ):
            raise Refusal(403, "requests from web pages are refused")
        return await handler(request)
    except UsageError as error:
        status, message = 400, str(error)
    except Refusal as error:
        status, message = error.status, str(error)
    except web.HTTPException as error:
        status, message = error.status, error.reason.lower()
    return web.json_response({"error": message, "status": status}, status=status)
