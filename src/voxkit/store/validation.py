"""What a store's description may claim. Checksums do not stop a forged one, so each value is checked before use."""

import math
from collections.abc import Callable
from typing import Any

from voxkit.codecs.brick import MOST_CHANNELS, MOST_VOXELS
from voxkit.core.geometry import AXES, Shape, tile_counts
from voxkit.core.metadata import Metadata

_MOST_BRICKS = 1 << 26  # of a store: some 400 TB
_MOST_LEVELS = 128
_LONGEST_AXIS = 1 << 40


def is_possible(axes: str, shape: Shape, brick: Shape) -> bool:
    """Of a level. It may have no voxels."""
    return (
        axes != ""
        and len(shape) == len(brick) == len(AXES)
        and all(size == 1 for axis, size in zip(AXES, shape, strict=True) if axis not in axes)
        and 0 <= min(shape) <= max(shape) <= _LONGEST_AXIS
        and math.prod(size for size in shape if size) < 1 << 60  # numpy's limit, even for an empty array
        and min(brick) > 0
        and brick[1] <= MOST_CHANNELS
        and math.prod(brick) <= MOST_VOXELS
        and math.prod(tile_counts(shape, brick)) <= _MOST_BRICKS
    )


def check_levels(axes: Any, levels: Any, may_be_empty: bool = False) -> None:
    """Raises `ValueError`, or for a value of the wrong kind what using it raises. So do the other checks."""
    _require("axes", axes == "".join(axis for axis in AXES if axis in axes))
    _require("number of levels", 0 < len(levels) <= _MOST_LEVELS)
    for number, level in enumerate(levels):
        shape, brick, factors = (tuple(level[key]) for key in ("shape", "brick", "factors"))
        _require("shape", all(type(size) is int for size in shape + brick + factors))
        _require("shape", min(brick + factors if may_be_empty else shape + brick + factors) > 0)
        _require("shape", is_possible(axes, shape, brick) and shape == tile_counts(levels[0]["shape"], factors))
        _require("factors", max(factors[:2]) == 1 and max(factors) <= (_LONGEST_AXIS if number else 1))
    _require("size", sum(math.prod(tile_counts(level["shape"], level["brick"])) for level in levels) <= _MOST_BRICKS)


def check_metadata(meta: Metadata, shape: Shape) -> None:
    _require("spacing", all(axis in set(AXES) and _is_number(step) and step for axis, step in meta.spacing.items()))
    _require("units", all(axis in set(AXES) and _is_text(unit) for axis, unit in meta.units.items()))
    _require("scaling", _is_number(meta.slope) and _is_number(meta.intercept))
    _require("affine", meta.affine is None or _is_table(meta.affine, 4, 4, _is_number))
    _require("positions", meta.positions is None or _is_table(meta.positions, shape[2], 3))
    _require("slice scaling", meta.slice_scaling is None or _is_table(meta.slice_scaling, shape[0] * shape[2], 2))
    _require("channels", len(meta.channels) in (0, shape[1]) and all(_is_text(c.name) for c in meta.channels))
    _require("colors", all(c.color is None or _is_list(list(c.color), 3, _is_number) for c in meta.channels))
    _require("rgb", not meta.rgb or shape[1] in (3, 4))
    _require("extra", isinstance(meta.extra, dict))


def check_coding(coding: dict[str, Any]) -> None:
    for key, value in coding.items():
        if key == "lossy":
            sound = all(_is_number(value[name]) and value[name] >= 0 for name in ("peak", "rms", "largest"))
        elif key == "progressive":
            sound = isinstance(value, bool)
        elif key == "noise":
            sound = _is_table(value, len(value), 2)
        else:
            sound = key != "variant" or (isinstance(value, list) and all(map(_is_text, value)))
        _require("coding", sound)


def check_write_record(fields: dict[str, Any], axes: str, levels: list[dict[str, Any]]) -> None:
    shape, counts = levels[0]["shape"], [tile_counts(level["shape"], level["brick"]) for level in levels]
    _require("token", _is_text(fields["token"]))
    _require("growing axis", fields.get("grows", "") in ("", *axes))
    _require("planes", _is_index(fields.get("planes", 0), max(1, shape[2])))
    for box in fields.get("unwritten", ()):
        spans = zip(box, shape, strict=True)
        _require("region", all(_is_index(stop, size + 1) and _is_index(start, stop) for (start, stop), size in spans))
    for level, *index in fields.get("provisional", ()):
        _require("brick", _is_index(level, len(levels)) and len(index) == len(AXES))
        _require("brick", all(map(_is_index, index, counts[level])))
    error = fields.get("error", [0] * 5)
    _require("error", _is_list(error, 5, _is_number) and min(error[:3]) >= 0)


def _is_index(value: Any, count: int) -> bool:
    return type(value) is int and 0 <= value < count


def _require(what: str, sound: object) -> None:
    if not sound:
        raise ValueError(f"impossible {what}")


def _is_number(value: Any) -> bool:
    return _is_real(value) and math.isfinite(value)


def _is_real(value: Any) -> bool:
    return type(value) is float or (type(value) is int and abs(value) <= 1 << 64)


def _is_text(value: Any) -> bool:
    return isinstance(value, str)


def _is_list(value: Any, count: int, is_item: Callable[[Any], bool]) -> bool:
    return isinstance(value, list) and len(value) == count and all(map(is_item, value))


def _is_table(value: Any, rows: int, columns: int, is_item: Callable[[Any], bool] = _is_real) -> bool:
    return _is_list(value, rows, lambda row: _is_list(row, columns, is_item))
