"""The view that the options for decoding ask for."""

from voxkit.core.errors import UsageError, option
from voxkit.core.source import Source
from voxkit.store.bricks import bricks_of
from voxkit.store.views.deblocked import DeblockedSource
from voxkit.store.views.reduced import ReducedSource
from voxkit.store.views.truncated import TruncatedSource
from voxkit.store.views.zoomed import ZoomedSource


def select_view(source: Source, bpv: float | None, reduce: int, zoom: float | None, deblock: bool) -> Source:
    if deblock and reduce != 1:
        raise UsageError(f"{option('deblock')} works at full resolution only; leave out it or {option('reduce')}")
    if zoom is not None and (deblock or reduce != 1):
        raise UsageError(
            f"{option('zoom')} goes with neither {option('reduce')} nor {option('deblock')}; leave them out"
        )
    if (bpv is not None or deblock) and not bricks_of(source):
        raise UsageError(
            f"{source.name} is not a voxkit store; leave out {option('bpv')} and {option('deblock')}, "
            "or compress it first"
        )
    if bpv is not None:
        source = TruncatedSource(source, bpv)
    if deblock:
        return DeblockedSource(source)
    if zoom is not None:
        return ZoomedSource(source, zoom)
    return source if reduce == 1 else ReducedSource(source, reduce)
