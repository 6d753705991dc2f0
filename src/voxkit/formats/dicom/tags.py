"""Looking up a frame's attributes in the data sets that describe it, the most specific first.

Values are taken from the raw elements. That is several times quicker than pydicom's conversion, and it also reads
private elements whose type was lost in an implicit transfer syntax.
"""

import contextlib
import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from pydicom import datadict
from pydicom.dataelem import RawDataElement
from pydicom.multival import MultiValue
from pydicom.values import convert_SQ

_BINARY = {"US": "u2", "SS": "i2", "UL": "u4", "SL": "i4", "FL": "f4", "FD": "f8", "US or SS": "u2"}


class Private(NamedTuple):
    """A vendor's attribute. Its creator's block may lie elsewhere than in `tag`."""

    creator: str
    tag: int
    vr: str


Key: TypeAlias = str | Private


@functools.cache
def _public(keyword: str) -> tuple[int, str]:
    tag = datadict.tag_for_keyword(keyword)
    assert tag is not None, keyword
    return tag, datadict.dictionary_VR(tag)


def _values(element: Any, usual_vr: str) -> list[Any]:
    value, vr = element.value, usual_vr if element.VR in (None, "UN", "OB") else element.VR
    if not isinstance(value, bytes):
        values = list(value) if isinstance(value, MultiValue | list) else [value]
        return [] if values in ([None], [""]) else values
    if vr in _BINARY:
        kind = np.dtype(("<" if getattr(element, "is_little_endian", True) else ">") + _BINARY[vr])
        return list(np.frombuffer(value, kind, len(value) // kind.itemsize).tolist())
    text = value.decode("latin-1").strip("\0 ")
    return [word.strip("\0 ") for word in text.split("\\")] if text else []


class Tags:
    def __init__(self, datasets: Sequence[Any], behind: "Tags | None" = None, last: Sequence[Any] = ()) -> None:
        """Standard attributes come from `datasets`, else from `behind`, else from `last`."""
        self._holders: dict[int, Any] = dict(behind._holders) if behind else {}
        self._blocks: dict[tuple[int, str], list[tuple[Any, int]]] = dict(behind._blocks) if behind else {}
        for dataset in last:
            self._holders = self._index(dataset) | self._holders
        for dataset in reversed(datasets):
            self._holders |= self._index(dataset)

    def _index(self, dataset: Any) -> dict[int, Any]:
        own = dict.fromkeys(map(int, dataset.keys()), dataset)
        for tag in [tag for tag in own if tag & 0x1FF00 == 0x10000 and tag & 0xF0]:
            creator = (tag >> 16, "".join(map(str, _values(dataset.get_item(tag), "LO"))).lower())
            self._blocks[creator] = [(dataset, tag & 0xFF), *self._blocks.get(creator, ())]
        return own

    def _find(self, key: Key) -> tuple[Any, int, str]:
        """The data set that has it or None, its tag there, and its usual type."""
        if isinstance(key, str):
            tag, vr = _public(key)
            return self._holders.get(tag), tag, vr
        for dataset, block in self._blocks.get((key.tag >> 16, key.creator.lower()), ()):
            if (tag := key.tag & 0xFFFF00FF | block << 8) in dataset:
                return dataset, tag, key.vr
        # Some anonymisers remove the creators and leave their elements.
        orphan = (key.tag & 0xFFFF0000 | key.tag >> 8 & 0xFF) not in self._holders
        return self._holders.get(key.tag) if orphan else None, key.tag, key.vr

    def values(self, key: Key) -> list[Any]:
        dataset, tag, vr = self._find(key)
        return [] if dataset is None else _values(dataset.get_item(tag), vr)

    def words(self, key: Key) -> list[str]:
        return [str(value) for value in self.values(key)]

    def word(self, *keys: Key) -> str:
        return next((words[0] for key in keys if (words := self.words(key))), "")

    def numbers(self, key: Key, count: int = 1, *, strict: bool = False) -> tuple[float, ...] | None:
        """The first `count`. Text that is no number counts as absent, unless `strict`."""
        try:
            found = tuple(map(float, self.values(key)[:count]))
        except (ValueError, TypeError):
            if strict:
                raise
            return None
        return found if len(found) == count and all(map(math.isfinite, found)) else None

    def number(self, *keys: Key, strict: bool = False) -> float | None:
        return next((found[0] for key in keys if (found := self.numbers(key, strict=strict))), None)

    def blob(self, key: Key) -> bytes:
        dataset, tag, _ = self._find(key)
        value = b"" if dataset is None else dataset.get_item(tag).value
        return value if isinstance(value, bytes) else b""

    def items(self, key: Key) -> list[Any]:
        """Those of a sequence."""
        dataset, tag, _ = self._find(key)
        if dataset is None:
            return []
        element = dataset.get_item(tag)
        if isinstance(key, Private) and isinstance(element.value, bytes) and element.VR != "SQ":
            return list(convert_SQ(element.value, True, True))
        return list((dataset[tag] if isinstance(element, RawDataElement) else element).value or ())

    def first_items(self, keys: Iterable[Key]) -> list[Any]:
        return [item for key in keys for item in self.items(key)[:1]]


def seconds_of_day(time: str) -> float | None:
    """From HHMMSS.FFFFFF, perhaps with colons or an offset from UTC."""
    digits = time.replace(":", "").split("+")[0].split("-")[0]
    with contextlib.suppress(ValueError):
        seconds = int(digits[:2]) * 3600 + int(digits[2:4]) * 60 + float(digits[4:])
        return seconds if math.isfinite(seconds) else None
    return None
