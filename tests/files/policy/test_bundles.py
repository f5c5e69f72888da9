"""Paths are gathered into folders by their text alone."""

import pytest

from hamstream.files.policy.bundles import by_folder, lies_in, renamed_folder


def test_too_many_folders_are_gathered_into_those_above():
    days = [f"t/{year}/{day}" for year in (2024, 2025) for day in range(99)]
    paths = [f"{day}/{name}" for day in days for name in ("1", "2")]
    bundles = by_folder(paths, path_of=str)
    assert [(each.path, len(each.items)) for each in bundles] == [("t/2024", 198), ("t/2025", 198)]


@pytest.mark.parametrize(
    ("old", "new", "folder"),
    [
        ("t/a/sub/f", "t/b/sub/f", "t/b"),
        ("t/a/sub/f", "t/x/a/sub/f", "t/x"),
        ("t/x/a/sub/f", "t/a/sub/f", "t/a"),
        ("t/a/f", "t/f", None),
        ("t/a/f", "t/a/g", None),
    ],
)
def test_a_rename_is_put_down_to_the_folder_that_explains_it(old, new, folder):
    assert renamed_folder(old, new) == folder


@pytest.mark.parametrize(
    ("path", "top", "inside"),
    [
        ("t/a", "./t/", True),
        ("t/a", ".", True),
        ("/t/a", "/", True),
        ("tt/a", "t", False),
        ("../a", ".", False),
        ("/t/a", ".", False),
    ],
)
def test_a_path_lies_in_a_named_one_only_if_its_text_shows_that(path, top, inside):
    assert lies_in(path, top) is inside
