"""The coarser levels of a volume."""

from voxkit.core.geometry import AXES, Shape, tile_counts
from voxkit.core.source import Source

_COARSEST_SIDE = 64


def plan_levels(source: Source, pyramid: bool) -> list[Shape]:
    """Each level's factors, from the full resolution on. The finest axes are halved first, to even the spacing."""
    factors = [1] * len(AXES)
    plan = [tuple(factors)]
    while pyramid and max((sizes := tile_counts(source.shape, factors))[2:]) > _COARSEST_SIDE:
        steps = {a: abs(source.meta.spacing.get(AXES[a], 1.0)) * factors[a] for a in (2, 3, 4) if sizes[a] > 1}
        for axis, step in steps.items():
            factors[axis] *= 2 if step <= 2**0.5 * min(steps.values()) else 1
        plan.append(tuple(factors))
    return plan
