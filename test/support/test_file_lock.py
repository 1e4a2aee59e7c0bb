"""The lock between processes."""

from bayesgame_ros.support.files import file_lock


def test_a_lock_is_held_until_its_block_ends(tmp_path):
    path = tmp_path / "new folder/lock"
    with file_lock(path) as first, file_lock(path, timeout=0) as second:
        assert first
        assert not second
    with file_lock(path, timeout=0) as third:
        assert third


def test_where_no_lock_can_be_made_nothing_is_held_up(tmp_path):
    (tmp_path / "file").touch()
    with file_lock(tmp_path / "file/lock") as is_free:
        assert is_free
