"""What a change keeps and drops, and the view of its result."""

from hamstream.storage.change import Change, Move, Patches, windows
from tests.storage.changes import MemorySource, change_of, read
from tests.support import MIB, noise_bytes, overwrite


def four_bytes_of_ten():
    moves = [Move(new=0, old=1, length=4)]
    return Change(old_size=10, new_size=4, moves=moves, patches=Patches(), digest=b"", digested=0)


def test_a_change_drops_what_no_move_carries_over():
    change = four_bytes_of_ten()
    assert list(change.dropped()) == [(0, 1), (5, 10)]
    assert not change.is_empty


def test_a_kept_tail_follows_the_new_content():
    change = four_bytes_of_ten().keeping(7)
    assert read(change.applied_to(MemorySource(b"0123456789"))) == b"1234789"
    assert list(change.dropped()) == [(0, 1), (5, 7)]


def test_the_change_between_equal_contents_is_empty():
    content = noise_bytes(40_000)
    assert change_of(content, content).is_empty


def test_patches_apply_across_several_windows():
    old = noise_bytes(2 * MIB + 10)
    new = overwrite(overwrite(old, MIB - 2, b"four"), 2 * MIB, b"end")
    view = change_of(old, new).applied_to(MemorySource(old))
    pieces = [bytes(window) for _, window in windows(view, 5, len(old) + 3)]
    assert b"".join(pieces) == new[5:] + bytes(3)
