"""A mapping that moves to a temporary file as it grows, so that a list of files takes no memory to speak of."""

import operator
import pickle
import sqlite3
import weakref
from collections.abc import Iterable, Iterator, MutableMapping, ValuesView
from typing import Any, TypeVar

from voxkit.core.errors import VoxkitError

Value = TypeVar("Value")

_PAGE = 64  # rows that are read at a time


class DiskDict(MutableMapping[str, Value]):
    """It goes through its keys in sorted order, and may be changed meanwhile."""

    def __init__(self, items: Iterable[tuple[str, Value]] = ()) -> None:
        # With no name, SQLite makes a private file once its cache of 2 MB is full, and no kill leaves that behind.
        self._database = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, self._database.close)
        self._run("PRAGMA journal_mode = OFF")
        self._run("CREATE TABLE items (key BLOB PRIMARY KEY, value BLOB) WITHOUT ROWID")
        self.update(items)

    def _run(self, statement: str, *values: Any) -> list[Any]:
        try:
            return self._database.execute(statement, values).fetchall()
        except sqlite3.Error as error:
            self._database.close()  # nothing that it holds can be trusted now
            raise VoxkitError(
                f"the temporary folder cannot hold the list of files ({error}); make room there, or set TMPDIR"
            ) from None

    def __getitem__(self, key: str) -> Value:
        for (data,) in self._run("SELECT value FROM items WHERE key = ?", _encoded(key)):
            return pickle.loads(data)
        raise KeyError(key)

    def __contains__(self, key: Any) -> bool:
        return bool(self._run("SELECT 1 FROM items WHERE key = ?", _encoded(key)))

    def __setitem__(self, key: str, value: Value) -> None:
        self._run("REPLACE INTO items VALUES (?, ?)", _encoded(key), pickle.dumps(value))

    def __delitem__(self, key: str) -> None:
        self._run("DELETE FROM items WHERE key = ?", _encoded(key))

    def __len__(self) -> int:
        return self._run("SELECT count(*) FROM items")[0][0]

    def __iter__(self) -> Iterator[str]:
        return (key.decode("utf-8", "surrogatepass") for key, _ in self.rows())

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, DiskDict) or len(self) != len(other):
            return False
        return all(map(operator.eq, self, other)) and all(map(operator.eq, self.values(), other.values()))

    def values(self) -> ValuesView[Value]:
        return _Values(self)

    def rows(self) -> Iterator[tuple[bytes, bytes]]:
        least = b""
        while rows := self._run("SELECT * FROM items WHERE key >= ? ORDER BY key LIMIT ?", least, _PAGE):
            yield from rows
            least = rows[-1][0] + b"\0"


class _Values(ValuesView[Value]):
    def __init__(self, table: DiskDict[Value]) -> None:
        super().__init__(table)
        self._table = table

    def __iter__(self) -> Iterator[Value]:
        return (pickle.loads(data) for _, data in self._table.rows())


def _encoded(key: str) -> bytes:
    """In the order of Python's strings. A name that is not UTF-8 has lone surrogates."""
    return key.encode("utf-8", "surrogatepass")
