"""Resuming a run of `compress` that died after its last step."""

import contextlib
from typing import Any

from voxkit.codecs.codec import CodingOptions
from voxkit.compression.pyramid import plan_levels
from voxkit.core.errors import VoxkitError
from voxkit.core.location import Location
from voxkit.core.lossy_mark import marked
from voxkit.core.source import Source
from voxkit.output.staging import is_unfinished, tidy
from voxkit.store.coding_record import MEASURED
from voxkit.store.registry import open_store
from voxkit.store.verification import check_store


def finished_coding(
    location: Location, source: Source, options: CodingOptions, pyramid: bool, labels: bool
) -> dict[str, Any] | None:
    """The coding record of the store at `location`, if that store is what this job would write."""
    if labels or not location.exists() or is_unfinished(location):  # a store does not record `labels`
        return None
    if location.resolve() in [own.resolve() for own in source.locations]:
        return None
    with contextlib.suppress(VoxkitError, OSError):
        if store := open_store(location):
            with contextlib.closing(store):
                asked = {key: v for key, v in store.coding.items() if key not in MEASURED}
                meta = marked(source.meta, source.coding)
                found = asked, len(list(store.pyramid())), store.meta, store.axes
                wanted = options.to_json(), len(plan_levels(source, pyramid)), meta, source.axes
                if (
                    found == wanted
                    and not store.bricks.container.description.unfinished
                    and not check_store(store, source).problems
                ):
                    tidy(location)
                    return dict(store.coding)
    return None
