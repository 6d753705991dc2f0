"""A running server. This module imports nothing heavy at its top, for the sake of `--help`."""

import contextlib
import logging
import secrets
import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

from voxkit.core.arguments import SourceLike
from voxkit.core.checks import require_choice
from voxkit.core.errors import UsageError, warn

if TYPE_CHECKING:
    import socket

    from voxkit.server.routes import Routes

_LOG = logging.getLogger("voxkit.server")  # of malformed requests, which are no concern of the user's
_LOG.addHandler(logging.NullHandler())
_GRACE_SECONDS = 0.1  # for answers that are under way at the end


class Server:
    """What `serve` returns. It answers on threads of its own until it is closed. A `with` block closes it too."""

    def __init__(
        self, sources: Sequence[SourceLike], host: str, port: int, labels: bool, workers: int, memory: int
    ) -> None:
        from voxkit.server.address import ServerAddress, listen

        try:
            from voxkit.server.catalog import Catalog
            from voxkit.server.routes import Routes
        except ModuleNotFoundError as error:
            raise UsageError(
                f"serving needs {error.name}, from the extra 'serve'; "
                "in voxkit's source folder, run: pip install '.[serve]'"
            ) from None
        with contextlib.ExitStack() as stack:
            listener = stack.enter_context(listen(host, port))
            address, secret = ServerAddress(host, *listener.getsockname()[:2]), secrets.token_hex(16)
            catalog = stack.enter_context(contextlib.closing(Catalog(labels, workers, memory)))
            for source in sources:
                catalog.add(source)
            if not address.is_local:
                warn(f"{host} is open to other machines, and nothing is encrypted; an SSH tunnel is safer")
            routes = stack.enter_context(contextlib.closing(Routes(catalog, address, secret, workers)))
            self._root, self._titles = f"{address.origin}/{secret}", catalog.titles
            _start(listener, routes, stack)
            self._running = stack.pop_all()

    @property
    def url(self) -> str:
        """That of the first volume, as OME-Zarr 0.5."""
        return self.urls()[0]

    def urls(self, ome_version: Literal["0.5", "0.4"] = "0.5") -> list[str]:
        """That of each volume, in the order given. A file that holds several has one for each."""
        version = require_choice("ome_version", ome_version, ("0.5", "0.4"))
        return [f"{self._root}/{version}/{name}" for name in self._titles]

    def close(self) -> None:
        """Stop answering, and close the files that `serve` opened."""
        self._running.close()

    def __enter__(self) -> "Server":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Server {self.url}{' and more' * (len(self._titles) > 1)}>"


def _start(listener: "socket.socket", routes: "Routes", stack: contextlib.ExitStack) -> None:
    """The loop has a thread of its own, so that it also runs beside a notebook's. The stack ends it."""
    import asyncio

    from aiohttp import web

    async def start() -> web.ServerRunner:
        # A viewer drops the requests for what has left its screen. Those that still queue are then not decoded.
        server = web.Server(routes.answer, access_log=None, logger=_LOG, handler_cancellation=True)
        runner = web.ServerRunner(server, shutdown_timeout=_GRACE_SECONDS)
        await runner.setup()
        await web.SockSite(runner, listener).start()
        return runner

    def run(work: Any) -> Any:
        return asyncio.run_coroutine_threadsafe(work, loop).result()

    loop = stack.enter_context(contextlib.closing(asyncio.new_event_loop()))
    thread = threading.Thread(target=loop.run_forever, name="voxkit-serve", daemon=True)
    thread.start()
    stack.callback(thread.join)
    stack.callback(loop.call_soon_threadsafe, loop.stop)
    runner = run(start())
    stack.callback(lambda: run(runner.cleanup()))
