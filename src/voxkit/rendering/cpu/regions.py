"""Where each ray of a packet enters and leaves the regions of its layers. `spans` has two rows of lanes for each."""

import numpy as np

from voxkit.kernels.jit import inline
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import Lanes, load, select, splat, store
from voxkit.rendering.cpu.interpolation import Triple, along
from voxkit.rendering.prepare.layer_records import FIRST_PLANE, HAS_FACES, KEEPS, REGION_BIT, STOP_PLANE, Regions

FAR = 1e30


@inline
def find_spans(regions: Regions, spans: np.ndarray, origin: Triple, step: Triple, jitter: Lanes) -> Triple:
    """Return the steps from the origin to where they are counted from, and from there to the ray's start and end."""
    begin, end = splat(FAR), splat(-FAR)
    for region in range(regions.rows.shape[0]):
        enter, leave = splat(-FAR), splat(FAR)
        for plane in range(regions.rows[region, FIRST_PLANE], regions.rows[region, STOP_PLANE]):
            height = along(regions.planes, plane, origin) + regions.planes[plane, 3]
            rate = along(regions.planes, plane, step)
            crossing = -height / rate
            enter = select(rate > 0.0, max(crossing, enter), enter)
            leave = select(rate < 0.0, min(crossing, leave), select((rate == 0.0) & (height < 0.0), -FAR, leave))
        missed = leave <= enter
        store(spans, 2 * region * WIDTH, select(missed, -FAR, enter))
        store(spans, (2 * region + 1) * WIDTH, select(missed, -FAR, leave))
        if region == 0 or regions.rows[region, REGION_BIT] != regions.rows[region - 1, REGION_BIT]:  # a layer's box
            begin, end = select(missed, begin, min(enter, begin)), select(missed, end, max(leave, end))
    begin = select(end > 0.0, max(begin, 0.0), 0.0)
    zero = begin - jitter
    for row in range(2 * regions.rows.shape[0]):
        store(spans, row * WIDTH, load(spans, row * WIDTH) - zero)
    return zero, begin - zero, end - zero


@inline
def layers_at(regions: Regions, spans: np.ndarray, steps: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """As bits, the layers that are there just before and just after `steps`, and those that have a cut face at it.

    Last comes the next place where any of that changes.
    """
    every, not_before, not_after, cut, change = splat(0), splat(0), splat(0), splat(0), splat(FAR)
    for region in range(regions.rows.shape[0]):
        enter, leave = load(spans, 2 * region * WIDTH), load(spans, (2 * region + 1) * WIDTH)
        before, after = (enter < steps) & (steps <= leave), (enter <= steps) & (steps < leave)
        if regions.rows[region, KEEPS]:
            before, after = ~before, ~after
        bit = splat(regions.rows[region, REGION_BIT])
        every, not_before, not_after = (
            every | bit,
            not_before | select(before, bit, 0),
            not_after | select(after, bit, 0),
        )
        if regions.rows[region, HAS_FACES]:
            cut |= select(before, bit, 0)
        change = min(change, select(enter > steps, enter, select(leave > steps, leave, FAR)))
    return every & ~not_before, every & ~not_after, cut & ~not_after, change
