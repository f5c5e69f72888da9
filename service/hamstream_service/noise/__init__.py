"""Fault injection. One engine serves `noise`, `noise serve` and the fixtures.

The engine, which does no I/O and reads no clock:

stages           each fault of a stream, as a queue that data passes
pipeline         the stages of one direction, and the rules that call for them

The relay for streams, which drives the engine with asyncio:

relay            a listening port, its rules and its counters
  connection       one connection, from accepting and dialling to closing
  pipe             one direction of it: reading, writing, and holding the sender back
  delivery         the wait for the last bytes before a reset or a cut
  shared, timers   what the relays of a process have in common; timers for either event loop

`hamstream noise`, and the fixtures:

conditions       faults as flags and profiles give them
build            chooses one of the next two
tcp_noise        one relay for streams, behind the admin socket
udp_relay        the relay for datagrams, which needs no stages

`hamstream noise serve`:

http_api         toxiproxy's routes
proxies          named relays, which those routes make, change and remove
toxics           faults as toxiproxy's JSON gives them
fields           reads that JSON
"""
