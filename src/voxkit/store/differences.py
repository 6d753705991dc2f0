"""What an original holds besides its voxels, and a store of it does not."""

import json
import math
from collections.abc import Iterator
from typing import Any

from voxkit.core.metadata import Metadata
from voxkit.core.source import Source

_MOST_NAMED, _LONGEST_VALUE = 12, 120


def omissions(original: Source, store: object) -> list[str]:
    if not original.omitted:
        return []
    more = len(original.omitted) - _MOST_NAMED
    named = "; ".join(original.omitted[:_MOST_NAMED]) + f"; and {more} more" * (more > 0)
    return [f"{original.name} also holds what {store} does not ({named}); keep the original if you need that"]


def metadata_differences(original: Source, store: Source) -> list[str]:
    """A bare array says nothing of itself, so nothing can differ from it."""
    if not original.files and not original.url and original.meta in (Metadata(), Metadata(rgb=True)):
        return []
    lines, kept = [], dict(_facts(store))
    for name, value in _facts(original):
        if not _same(value, kept.get(name)):
            shown = _shown(kept.get(name)), _shown(value)
            values = f" ({shown[0]}, not {shown[1]})" if max(map(len, shown)) <= _LONGEST_VALUE else ""
            lines.append(f"{store.name} differs from {original.name} in its {name}{values}; check which is right")
    return lines


def _facts(source: Source) -> Iterator[tuple[str, Any]]:
    meta = source.meta
    yield "axes", source.axes
    yield "spacing", {a: meta.spacing.get(a, 1.0) for a in source.axes if a in "zyx" or a in meta.spacing}
    yield "units", meta.units
    yield "orientation or origin", meta.affine
    yield "channel names", [channel.name for channel in meta.channels]
    yield "channel colours", [channel.color for channel in meta.channels]
    yield "being RGB", meta.rgb
    yield "slope and intercept", [meta.slope, meta.intercept]
    yield "scaling of each slice", meta.slice_scaling
    yield "slice positions", meta.positions
    yield from ((f"{key} metadata", value) for key, value in (meta.extra | meta.unknown).items() if key != "lossy")


def _same(first: Any, second: Any) -> bool:
    """As JSON would hold them, and but for the rounding of a header's floats."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_same(value, second[key]) for key, value in first.items())
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    if isinstance(first, int | float) and isinstance(second, int | float) and float in (type(first), type(second)):
        return math.isclose(first, second, rel_tol=1e-6) or (math.isnan(first) and math.isnan(second))
    return bool(first == second)


def _shown(value: Any) -> str:
    if value is None or value in ([], {}):
        return "none"
    if isinstance(value, dict):
        return " ".join(f"{key}={_shown(item)}" for key, item in value.items())
    return f"{value:.8g}" if isinstance(value, float) else json.dumps(value, ensure_ascii=False, default=str)
