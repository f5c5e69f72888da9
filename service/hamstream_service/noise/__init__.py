"""Fault injection. One engine serves `noise`, `noise serve` and the fixtures.

stages, pipeline       the engine: each fault is a queue that data passes. No I/O, no clock
relay                  a listening port, and a pipeline for each direction of each connection
conditions, toxics     the two ways to ask for faults: flags, and toxiproxy's JSON
tcp_noise, udp_relay   `hamstream noise`
proxies, http_api      `hamstream noise serve`
"""
