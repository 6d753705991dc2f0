"""What the command `serve` runs, with its options. It lies here, since `api/` is below the server."""

from typing import Annotated, Any

from voxkit.core.arguments import SourceLike
from voxkit.core.byte_sizes import parse_memory
from voxkit.core.checks import flag, number, refuse
from voxkit.core.errors import UsageError
from voxkit.core.options import Option, public
from voxkit.runtime.options import CACHE_MEMORY, CacheMemory, Workers
from voxkit.runtime.threads import worker_count
from voxkit.server.http_server import Server


def _host(name: str, host: Any) -> str:
    if not isinstance(host, str) or not host.strip("[]"):
        refuse(name, host, "give a name or an address of this machine, or 0.0.0.0 for all")
    return host.strip("[]")


@public
def serve(
    *sources: SourceLike,
    host: Annotated[str, Option("The address to listen on. 0.0.0.0 lets other machines in.", _host, "ADDRESS")] = (
        "127.0.0.1"
    ),
    port: Annotated[
        int | None, Option("The port to listen on.", number(0, 65535, whole=True), unset="a free one")
    ] = None,
    labels: Annotated[bool, Option("They are label images: coarser levels hold the commonest value.", flag)] = False,
    workers: Workers = None,
    memory: CacheMemory = None,
) -> Server:
    """Show volumes as plain OME-Zarr over HTTP, for Fiji, napari, Neuroglancer and any other tool.

    Chunks are decoded when they are asked for, and so are the levels of a pyramid that the volume lacks. The server is
    read-only, and its URLs hold a secret that is new at each start. It needs the extra `serve`.

    Parameters
    ----------
    sources : path, Volume or array
        Anything that `open` takes. Of an archive or a file with several volumes, all are served.

    Returns
    -------
    Server
        It is running, in the background.
    """
    if not sources:
        raise UsageError("there is nothing to serve; give a file, a store or an array")
    return Server(sources, host, port or 0, labels, worker_count(workers), parse_memory(memory or CACHE_MEMORY))
