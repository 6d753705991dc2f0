"""The view that the options for decoding ask for."""

import functools
from collections.abc import Callable
from typing import Any

from voxkit.core.errors import UsageError, require_choice
from voxkit.core.source import Source
from voxkit.store.source import StoreSource
from voxkit.store.views.deblocked import Deblocked
from voxkit.store.views.reduced import Reduced
from voxkit.store.views.truncated import AtRate
from voxkit.store.views.zoomed import Zoomed


def select_view(source: Source, bpv: float | None, reduce: int, zoom: float | None, deblock: bool) -> Source:
    require_choice("reduce", reduce, (1, 2, 4, 8))
    if deblock and reduce != 1:
        raise UsageError("deblock works at full resolution only; leave out deblock or reduce")
    if zoom is not None and (deblock or reduce != 1):
        raise UsageError("zoom goes with neither reduce nor deblock; leave them out")
    recipe = source.recipe
    if bpv is not None or deblock:
        if not isinstance(source, StoreSource):
            raise UsageError(f"{source.name} is not a voxkit store; leave out bpv and deblock, or compress it first")
        store = source if bpv is None else AtRate(source, bpv)
        source = Deblocked(store) if deblock else store
    view = Zoomed(source, zoom) if zoom is not None else source if reduce == 1 else Reduced(source, reduce)
    view.recipe = view.recipe or (recipe and functools.partial(_viewed_again, recipe, bpv, reduce, zoom, deblock))
    return view


def _viewed_again(recipe: Callable[[], Source], *view: Any) -> Source:
    return select_view(recipe(), *view)
