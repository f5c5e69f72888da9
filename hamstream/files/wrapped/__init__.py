"""Wrapped files, which hold their data and parity together.

`unwrap` reads one from end to end, and `fileobj` has the file objects behind `hamstream.open`.
"""
