"""Recovery sets: parity for a whole tree, as if its files lay end to end in one.

The `manifest` lists the files, and deals them into *groups*. Each is one long `stream` with an
ordinary sidecar, so a missing file is just a hole. The `store` is the folder that holds these.

A run first has `match` pair the files on disk with the manifest's, and checks each by its digest.
Only a group with something wrong in it is decoded, by `recover`. Each of its troubled files then
goes through the same steps as a file with a sidecar of its own: `check` for verify and repair,
and `update` for protect.
"""
