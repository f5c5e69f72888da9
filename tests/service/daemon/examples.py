"""The manual's example configuration files."""

import re

from tests.support import ROOT


def write_example_configuration(folder, role):
    """Write the example for the "client" or the "server" into `folder`, and return its path."""
    page = (ROOT / "docs/operating.md").read_text()
    example = re.search(f"```toml\n(# [^\n]*, on the {role}.*?)```", page, re.DOTALL)
    path = folder / f"{role}.toml"
    path.write_text(example[1])
    return path
