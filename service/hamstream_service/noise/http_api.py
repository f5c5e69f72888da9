"""`hamstream noise serve`: toxiproxy's HTTP API in front of any number of proxies.

This module knows the routes and the statuses. What a request does is up to `proxies`.
"""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping
from http import HTTPStatus

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

import hamstream
from hamstream.aio import Address, Listener, listen
from hamstream.errors import LinkError, UsageError
from hamstream_service.daemon.instance import Facts, Instance
from hamstream_service.daemon.metrics import registry_of
from hamstream_service.noise.fields import MAX_BODY, ApiError, parse_json
from hamstream_service.noise.proxies import Proxies, Proxy
from hamstream_service.noise.shared import Shared
from hamstream_service.text import concerning, read_text

# Some clients refuse a server whose version does not begin with 2.
VERSION = f"2.12.0+hamstream.{hamstream.__version__}"
# A client that stops in mid-request is not waited for. A body is small, so this is ample.
_BODY_TIMEOUT = 10.0
# A client may keep its connection from one test to the next. One that has vanished must not keep it
# for ever.
_IDLE_TIMEOUT = 300.0

_Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


class NoiseServer(Instance):
    """The HTTP server and its proxies, as the admin socket and the metrics see them."""

    role = "serve"
    settable = ()
    part = "proxy"

    def __init__(self, address: Address, config_path: str | None, seed: int) -> None:
        super().__init__(address)
        self._config_path = config_path
        self._shared = Shared(self.log)
        self._proxies = Proxies(default_host=address.place, seed=seed, shared=self._shared)
        self._registry = registry_of(self)
        self._listener: Listener | None = None

    async def start(self) -> None:
        if self._config_path:
            await self._load_config(self._config_path)
        application = web.Application(middlewares=[_errors_as_json], client_max_size=MAX_BODY)
        application.add_routes(self._routes())
        # What is not HTTP gets its 400, and leaves no traceback in our log.
        silent_logger = logging.Logger("aiohttp", logging.CRITICAL)
        runner = web.AppRunner(
            application, access_log=None, logger=silent_logger, keepalive_timeout=_IDLE_TIMEOUT
        )
        await runner.setup()
        assert runner.server
        self._listener = await listen(self.address, runner.server)
        self.address = self._listener.address

    async def _load_config(self, path: str) -> None:
        with concerning(path), open(path, "rb") as file:
            body = parse_json(read_text(file, limit=MAX_BODY))
            try:
                await self._proxies.populate(body)
            except ApiError as error:
                raise LinkError(f"{path}: {error}") from None

    def close(self) -> None:
        if self._listener:
            self._listener.close()
        for proxy in self._proxies.by_name.values():
            proxy.relay.close()

    def introduction(self) -> list[str]:
        return [_summary(proxy) for proxy in self._proxies.by_name.values()]

    def counters(self) -> dict[str, int]:
        return self._proxies.totals()

    def service_counters(self) -> dict[str, dict[str, int]]:
        return {name: dict(proxy.relay.counters) for name, proxy in self._proxies.by_name.items()}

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
        # A name may hold braces, which aiohttp's default pattern does not match.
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
            web.post(proxy, self._update_proxy),
            web.patch(proxy, self._update_proxy),
            web.delete(proxy, self._remove_proxy),
            web.get(proxy + "/stats", self._show_stats),
            web.get(proxy + "/toxics", self._list_toxics),
            web.post(proxy + "/toxics", self._add_toxic),
            web.get(toxic, self._show_toxic),
            web.post(toxic, self._change_toxic),
            web.patch(toxic, self._change_toxic),
            web.delete(toxic, self._remove_toxic),
        ]

    def _find_proxy(self, request: web.Request) -> Proxy:
        """Return the proxy that the path names, or raise a 404.

        A handler with a body calls this first, so that a 404 comes before a 400. It looks the proxy
        up again after reading the body, since another request may have removed it meanwhile.
        """
        return self._proxies.find(request.match_info["proxy"])

    async def _version(self, request: web.Request) -> web.Response:
        return web.json_response({"version": VERSION})

    async def _metrics(self, request: web.Request) -> web.Response:
        page = generate_latest(self._registry)
        return web.Response(body=page, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def _reset(self, request: web.Request) -> web.Response:
        await self._proxies.reset()
        return web.Response(status=HTTPStatus.NO_CONTENT)

    async def _populate(self, request: web.Request) -> web.Response:
        proxies = await self._proxies.populate(await _read_body(request))
        described = [proxy.describe() for proxy in proxies]
        return web.json_response({"proxies": described}, status=HTTPStatus.CREATED)

    async def _list_proxies(self, request: web.Request) -> web.Response:
        described = {name: proxy.describe() for name, proxy in self._proxies.by_name.items()}
        return web.json_response(described)

    async def _create_proxy(self, request: web.Request) -> web.Response:
        proxy = await self._proxies.create(await _read_body(request))
        self.log.info(_summary(proxy))
        return web.json_response(proxy.describe(), status=HTTPStatus.CREATED)

    async def _show_proxy(self, request: web.Request) -> web.Response:
        return web.json_response(self._find_proxy(request).describe())

    async def _update_proxy(self, request: web.Request) -> web.Response:
        name = self._find_proxy(request).name
        body = await _read_body(request)
        proxy = await self._proxies.update(name, body)
        self.log.info(_summary(proxy))
        return web.json_response(proxy.describe())

    async def _remove_proxy(self, request: web.Request) -> web.Response:
        await self._proxies.remove(request.match_info["proxy"])
        return web.Response(status=HTTPStatus.NO_CONTENT)

    async def _show_stats(self, request: web.Request) -> web.Response:
        return web.json_response(self._find_proxy(request).stats())

    async def _list_toxics(self, request: web.Request) -> web.Response:
        toxics = self._find_proxy(request).toxics.values()
        return web.json_response([toxic.describe() for toxic in toxics])

    async def _add_toxic(self, request: web.Request) -> web.Response:
        self._find_proxy(request)
        body = await _read_body(request)
        toxic = self._find_proxy(request).add_toxic(body)
        return web.json_response(toxic.describe())

    async def _show_toxic(self, request: web.Request) -> web.Response:
        toxic = self._find_proxy(request).find_toxic(request.match_info["toxic"])
        return web.json_response(toxic.describe())

    async def _change_toxic(self, request: web.Request) -> web.Response:
        name = self._find_proxy(request).find_toxic(request.match_info["toxic"]).name
        body = await _read_body(request)
        toxic = self._find_proxy(request).change_toxic(name, body)
        return web.json_response(toxic.describe())

    async def _remove_toxic(self, request: web.Request) -> web.Response:
        self._find_proxy(request).remove_toxic(request.match_info["toxic"])
        return web.Response(status=HTTPStatus.NO_CONTENT)


def _summary(proxy: Proxy) -> str:
    """Return a line about the proxy, for the log."""
    state = "" if proxy.wiring.enabled else ", disabled"
    return f"proxy {proxy.name}: {proxy.address} to {proxy.wiring.upstream}{state}"


async def _read_body(request: web.Request) -> object:
    """Return the body of a request, parsed as JSON."""
    with concerning("bad request body"):
        try:
            async with asyncio.timeout(_BODY_TIMEOUT):
                return parse_json(await request.read())
        except web.HTTPRequestEntityTooLarge:
            raise UsageError(f"it is larger than the limit of {MAX_BODY:,} bytes") from None
        except (OSError, web.RequestPayloadError):  # A TimeoutError is an OSError.
            raise UsageError("it did not arrive whole") from None


@web.middleware
async def _errors_as_json(request: web.Request, handler: _Handler) -> web.StreamResponse:
    """Refuse browsers, and answer every error with toxiproxy's JSON."""
    # Otherwise any web page that its user opens could drive the API.
    if _is_from_browser(request):
        return _error_response(HTTPStatus.FORBIDDEN, "requests from web pages are refused")
    try:
        return await handler(request)
    except UsageError as error:
        return _error_response(HTTPStatus.BAD_REQUEST, str(error))
    except ApiError as error:
        return _error_response(error.status, str(error))
    except web.HTTPException as error:
        return _error_response(error.status, error.reason.lower())


def _is_from_browser(request: web.Request) -> bool:
    user_agent = request.headers.get("User-Agent", "")
    return user_agent.startswith("Mozilla/") or "Origin" in request.headers


def _error_response(status: int, message: str) -> web.Response:
    return web.json_response({"error": message, "status": status}, status=status)
