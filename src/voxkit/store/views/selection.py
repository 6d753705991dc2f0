"""The view that the options for decoding ask for."""

import functools
from collections.abc import Callable
from typing import Any

from voxkit.core.errors import UsageError, require_choice
from voxkit.core.source import Source
from voxkit.store.source import StoreSource
from voxkit.store.views.deblocked import DeblockedSource
from voxkit.store.views.reduced import ReducedSource
from voxkit.store.views.truncated import TruncatedSource
from voxkit.store.views.zoomed import ZoomedSource


def select_view(source: Source, bpv: float | None, reduce: int, zoom: float | None, deblock: bool) -> Source:
    require_choice("reduce", reduce, (1, 2, 4, 8))
    if deblock and reduce != 1:
        raise UsageError("deblock works at full resolution only; leave out deblock or reduce")
    if zoom is not None and (deblock or reduce != 1):
        raise UsageError("zoom goes with neither reduce nor deblock; leave them out")
    reopen = source.reopen
    if bpv is not None or deblock:
        if not isinstance(source, StoreSource):
            raise UsageError(f"{source.name} is not a voxkit store; leave out bpv and deblock, or compress it first")
        store = source if bpv is None else TruncatedSource(source, bpv)
        source = DeblockedSource(store) if deblock else store
    view = ZoomedSource(source, zoom) if zoom is not None else source if reduce == 1 else ReducedSource(source, reduce)
    view.reopen = view.reopen or (reopen and functools.partial(_viewed_again, reopen, bpv, reduce, zoom, deblock))
    return view


def _viewed_again(reopen: Callable[[], Source], *view: Any) -> Source:
    return select_view(reopen(), *view)
