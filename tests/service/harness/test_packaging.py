"""The list of packages in pyproject.toml, from which a wheel and an image are built."""

import tomllib

from tests.support import ROOT


def packages_under(top_package):
    """Return the dotted name of the package in this folder, and of each one inside it."""
    folders = [path.parent for path in top_package.rglob("__init__.py")]
    return [".".join(folder.relative_to(top_package.parent).parts) for folder in folders]


def test_every_package_goes_into_the_wheel():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    library = packages_under(ROOT / "hamstream")
    service = packages_under(ROOT / "service/hamstream_service")
    expected = sorted([*library, *service, "hamstream_docker"])
    assert project["tool"]["setuptools"]["packages"] == expected
