"""Fault injection: the relays, and the link that the pytest fixtures give."""
