"""The answer to each request. It is that of a static web server with folder listings, which is what clients know."""

import asyncio
import contextlib
import hmac
import html
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any
from urllib.parse import quote

from aiohttp import web

from voxkit.core.errors import VoxkitError, VoxkitWarning, template_of, warn
from voxkit.core.network import without_secrets
from voxkit.runtime.threads import single_threaded
from voxkit.server.address import ServerAddress
from voxkit.server.catalog import Catalog
from voxkit.server.image import ServedFile

_WAITING = 4  # threads for each that decodes: those that want other chunks of its block wait for it
_PIECE_BYTES = 1 << 19  # written at once; what the socket does not take is copied
_METHODS = ("GET", "HEAD", "OPTIONS")
# For those who have the secret, from whatever page. Nothing is to stay in a browser's cache.
_HEADERS = {
    "Access-Control-Allow-Origin": "*",
    "Access-Control-Expose-Headers": "Accept-Ranges, Content-Range",
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
}
_PREFLIGHT = {
    "Access-Control-Allow-Methods": ", ".join(_METHODS),
    "Access-Control-Allow-Headers": "*",
    "Access-Control-Allow-Private-Network": "true",
    "Access-Control-Max-Age": "7200",
}


def _plain(status: int, text: str = "", **headers: str) -> web.Response:
    return web.Response(status=status, text=text.encode(errors="backslashreplace").decode(), headers=_HEADERS | headers)


def _alone(function: Callable[..., Any], *arguments: Any) -> Any:
    """Threads wait for each other's blocks, so none may wait for a place in a pool as well."""
    with single_threaded():
        return function(*arguments)


class Routes:
    def __init__(self, catalog: Catalog, address: ServerAddress, secret: str, workers: int) -> None:
        self._catalog, self._address, self._secret = catalog, address, secret.encode()
        # Apart, so that neither a document nor a stored chunk queues behind the computing of a coarse level.
        counts = (workers, _WAITING * workers, workers)
        self._finding, self._decoding, self._computing = (ThreadPoolExecutor(n, "voxkit-serve") for n in counts)

    async def answer(self, request: web.BaseRequest) -> web.StreamResponse:
        if not self._address.answers_to(request.headers.get("Host", "")):
            return web.Response(status=403, text="This server is not known by that name. Use the URL that it printed.")
        secret, *path = request.path.strip("/").split("/")
        if not hmac.compare_digest(secret.encode(errors="replace"), self._secret):
            return web.Response(status=404, text="Nothing is here. Use the whole URL that the server printed.")
        if request.method not in _METHODS:
            return _plain(405, "This server is read-only.", Allow=", ".join(_METHODS))
        if request.method == "OPTIONS":
            return _plain(200, **_PREFLIGHT)
        try:
            return await self._entry(request, [part for part in path if part])
        except Exception as error:  # never a 404, which clients take for a chunk of zeros
            problem = error if isinstance(error, VoxkitError) else VoxkitError(f"{'/'.join(path)} failed: {error!r}")
            with contextlib.suppress(VoxkitWarning):  # where warnings are errors
                warn(template_of(problem))
            return _plain(500, without_secrets(str(problem)))

    async def _entry(self, request: web.BaseRequest, path: list[str]) -> web.StreamResponse:
        entry = await self._run(self._finding, self._catalog.find, path)
        if entry is None or (isinstance(entry, ServedFile) and request.path.endswith("/")):
            return _plain(404, "Nothing is here.")
        if isinstance(entry, ServedFile):
            return await self._file(request, entry)
        if not request.path.endswith("/"):
            return _plain(302, Location=quote("/".join(["", self._secret.decode(), *path, ""])))
        links = "".join(f'<li><a href="{quote(name)}">{html.escape(name)}</a></li>\n' for name in entry)
        return web.Response(text=f"<!DOCTYPE html>\n<ul>\n{links}</ul>\n", content_type="text/html", headers=_HEADERS)

    async def _file(self, request: web.BaseRequest, file: ServedFile) -> web.StreamResponse:
        response = web.StreamResponse(headers=_HEADERS | {"Content-Type": file.content_type, "Accept-Ranges": "bytes"})
        part = range(file.size)
        with contextlib.suppress(ValueError):  # a range that is not understood gets the whole
            if "Range" in request.headers and request.method == "GET":
                if not (part := part[request.http_range]):
                    return _plain(416, **{"Content-Range": f"bytes */{file.size}"})
                response.set_status(206)
                response.headers["Content-Range"] = f"bytes {part[0]}-{part[-1]}/{file.size}"
        response.content_length = len(part)
        if request.method == "GET":  # Fiji asks whether each chunk exists, and waits five seconds at most
            pool = self._computing if file.computed else self._decoding
            data = file.data if isinstance(file.data, bytes) else await self._run(pool, file.data)
            with contextlib.suppress(ConnectionError):
                await response.prepare(request)
                for start in part[::_PIECE_BYTES]:
                    await response.write(data[start : min(start + _PIECE_BYTES, part.stop)])
        return response

    async def _run(self, pool: ThreadPoolExecutor, function: Callable[..., Any], *arguments: Any) -> Any:
        return await asyncio.wrap_future(pool.submit(_alone, function, *arguments))

    def close(self) -> None:
        self._catalog.stop()
        for pool in (self._finding, self._decoding, self._computing):
            pool.shutdown(cancel_futures=True)
