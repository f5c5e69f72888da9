"""Parity beside one file. This reads and writes sidecars, and leaves decisions to `policy`.

`inspection` gives the evidence on a file, `writing` makes a sidecar or moves one, and `renames`
finds those that renamed files have left behind. `old_note` reads what hamstream 1.0 left.
"""
