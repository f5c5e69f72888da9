"""Chooses the proxy that settings call for."""

from __future__ import annotations

from hamstream.link import LinkOptions
from hamstream.oneway import OneWayOptions
from hamstream_service.daemon.instance import Instance
from hamstream_service.daemon.one_way import OneWayClient, OneWayServer
from hamstream_service.daemon.proxy import ProxyClient, ProxyServer
from hamstream_service.daemon.settings import ProxySettings
from hamstream_service.daemon.udp_proxy import DatagramClient, DatagramServer


def build_proxy(
    *,
    is_server: bool,
    settings: ProxySettings,
) -> Instance:
    """The kind of proxy that the type of the options calls for. It is not yet started."""
    options = settings.options
    if isinstance(options, LinkOptions):
        return ProxyServer(settings, options) if is_server else ProxyClient(settings, options)
    if isinstance(options, OneWayOptions):
        return OneWayServer(settings, options) if is_server else OneWayClient(settings, options)
    return DatagramServer(settings, options) if is_server else DatagramClient(settings, options)
