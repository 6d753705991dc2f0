import sqlite3

import pytest
from hypothesis import given
from hypothesis import strategies as st

import voxkit
from voxkit.archives import disk_dict
from voxkit.archives.disk_dict import DiskDict

KEYS = st.text("\0a/é\udce9\uffff\U0001f52c", max_size=3)


@given(st.lists(st.tuples(KEYS, st.none() | st.integers())))
def test_it_is_a_sorted_dict(changes):
    own, plain = DiskDict(), {}
    for key, value in changes:
        for mapping in (own, plain):
            mapping.pop(key, None) if value is None else mapping.update({key: value})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(disk_dict, "_PAGE", 2)
        assert list(zip(own, own.values(), strict=True)) == sorted(plain.items())
    assert len(own) == len(plain) and own == DiskDict(plain.items()) != DiskDict([*plain.items(), ("other", 0)])


def test_a_full_temporary_folder_gets_one_line_and_nothing_is_read_after(monkeypatch):
    def small(*arguments, connect=sqlite3.connect, **keywords):
        (database := connect(*arguments, **keywords)).execute("PRAGMA max_page_count = 8")
        return database

    monkeypatch.setattr(sqlite3, "connect", small)
    own = DiskDict()
    with pytest.raises(voxkit.VoxkitError, match=r"temporary folder.*full"):
        own.update((str(number), bytes(500)) for number in range(1000))
    with pytest.raises(voxkit.VoxkitError, match="temporary folder"):
        own.get("0")
