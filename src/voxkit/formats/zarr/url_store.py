"""A `Url` as a store that zarr reads. zarr's own would append names to the query, and would not try again."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import Any

from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store

from voxkit.core.location import Url


class UrlStore(Store):
    supports_writes = supports_deletes = supports_listing = supports_partial_writes = False

    def __init__(self, url: Url) -> None:
        super().__init__(read_only=True)
        self._url = url

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UrlStore) and other._url == self._url

    def _read(self, key: str, part: Any) -> bytes:
        file = self._url / key
        if part is None:
            return file.read_bytes()
        if isinstance(part, RangeByteRequest):
            return file.read_range(part.start, part.end)
        if isinstance(part, OffsetByteRequest):
            return file.read_bytes()[part.offset :]
        size = file.size()
        return file.read_range(max(0, size - part.suffix), size) if size else file.read_bytes()[-part.suffix :]

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        try:
            return prototype.buffer.from_bytes(await asyncio.to_thread(self._read, key, byte_range))
        except FileNotFoundError:
            return None

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[tuple[str, Any]]) -> list[Any]:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread((self._url / key).exists)

    async def set(self, *_: Any, **__: Any) -> None:
        raise PermissionError(f"{self._url} is open for reading")

    delete = set_partial_values = set

    def list_dir(self, prefix: str = "") -> AsyncIterator[str]:
        raise PermissionError(f"{self._url} is not listed")

    list = list_prefix = list_dir
