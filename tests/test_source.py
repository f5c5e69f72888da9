"""Rules for the source that no linter holds."""

import ast
from collections import defaultdict

from tests.support import ROOT

LIBRARY = ROOT / "hamstream"
SERVICE = ROOT / "service/hamstream_service"
TESTS = ROOT / "tests"


def test_no_two_classes_share_a_name():
    paths_by_name = defaultdict(list)
    for path in [*LIBRARY.rglob("*.py"), *SERVICE.rglob("*.py")]:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ClassDef):
                paths_by_name[node.name.lstrip("_")].append(str(path.relative_to(ROOT)))
    assert {name: paths for name, paths in paths_by_name.items() if len(paths) > 1} == {}


def package_mirrored_by(folder):
    if folder.is_relative_to(TESTS / "service"):
        return SERVICE / folder.relative_to(TESTS / "service")
    return LIBRARY / folder.relative_to(TESTS)


def test_each_folder_of_tests_mirrors_a_package():
    folders = {path.parent for path in TESTS.rglob("test_*.py")} - {TESTS / "fuzz"}
    assert [folder for folder in folders if not package_mirrored_by(folder).is_dir()] == []
