"""The coarser levels of a volume."""

from voxkit.core.geometry import AXES, Shape, tile_counts
from voxkit.core.source import Source

_COARSEST_SIDE = 64


def plan_levels(source: Source, pyramid: bool) -> list[Shape]:
    """Each level's factors, from the full resolution on. The finest axes are halved first, to even the spacing."""
    full = (1,) * len(AXES)
    return [full, *(more_levels(full, source.shape, source.meta.spacing, source.shape) if pyramid else ())]


def more_levels(last: Shape, shape: Shape, spacing: dict[str, float], final_shape: Shape) -> list[Shape]:
    """The factors that follow `last`, as many as `shape` needs, of a volume that will grow to `final_shape`."""
    factors, plan = list(last), []
    while max(tile_counts(shape, factors)[2:]) > _COARSEST_SIDE:
        sizes = tile_counts(final_shape, factors)
        steps = {a: abs(spacing.get(AXES[a], 1.0)) * factors[a] for a in (2, 3, 4) if sizes[a] > 1}
        for axis, step in steps.items():
            factors[axis] *= 2 if step <= 2**0.5 * min(steps.values()) else 1
        plan.append(tuple(factors))
    return plan
