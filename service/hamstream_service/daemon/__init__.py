"""The proxies, and what any long-running command needs: settings, admin socket, metrics.

settings, forwards     a proxy's flags and configuration file
one_way_rules          which of those have a meaning with --one-way
build                  chooses a proxy for them
proxy, udp_proxy       the two ends of a link of streams, and of a link over UDP
one_way                the two ends of a line with no way back
instance, udp_base     what the proxies share with the noise relays
process                runs one of them until it is stopped
admin, admin_client    the two ends of the admin socket
metrics                the same counters, for Prometheus
"""
