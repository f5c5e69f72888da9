"""Reading and writing *containers*: wrapped files and sidecars, including those of a set.

This is what the three kinds of protection share. `encoding` writes a container, `scan` reads one
and gives findings, `watch` compares a file with what it should be, and `merge` joins two copies.
"""
