"""Chooses the proxy that settings call for."""

from __future__ import annotations

from hamstream.link import LinkOptions
from hamstream_service.daemon.instance import Instance
from hamstream_service.daemon.proxy import ProxyClient, ProxyServer
from hamstream_service.daemon.settings import ProxySettings
from hamstream_service.daemon.udp_proxy import DatagramClient, DatagramServer


def build_proxy(
    *,
    is_server: bool,
    settings: ProxySettings,
) -> Instance:
    """A proxy for streams or for datagrams, by the type of the options. It is not yet started."""
    options = settings.options
    if isinstance(options, LinkOptions):
        return ProxyServer(settings, options) if is_server else ProxyClient(settings, options)
    return DatagramServer(settings, options) if is_server else DatagramClient(settings, options)
