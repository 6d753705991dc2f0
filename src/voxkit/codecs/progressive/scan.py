"""The order in which a cube's coefficients are coded.

Three segments are nested corners: what a quarter of the resolution needs, what half needs besides, and the rest. Each
has a stream of its own. A segment is up to eight tiles, and a tile is rows of up to sixteen coefficients along x.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voxkit.kernels.lane_type import WIDTH
from voxkit.transforms.separable import EDGE, PLANE, ROW

SEGMENTS = 3
MOST_TILES, MOST_ROWS = 8 * SEGMENTS, SEGMENTS * EDGE * EDGE * 2

# The columns of `Scan.rows`. IN_ columns say where the row's sums begin in the maps of 8×8×8 cells, and rows with equal
# CELLS share them. From x = BORDER on, a coefficient lies beside the next segment.
MEMBERS, PLACE, IN_BLOCKS, IN_OWN, IN_PARENT, CELLS, BORDER = range(7)
FIRST, STOP, SEGMENT, HALF, COUNT = range(5)  # the columns of `Scan.tiles`


class Scan(NamedTuple):
    rows: np.ndarray
    tiles: np.ndarray
    columns: np.ndarray  # (segment, own or parent, x): the cell along x
    far: np.ndarray  # the steps to the far neighbours along z, y and x
    shares: np.ndarray  # (segment, own or parent): one over the coefficients of a cell


def make_scan(boxes: Sequence[Sequence[int]], cells: Sequence[np.ndarray], far: Sequence[int]) -> Scan:
    """`boxes` and `cells` have, for each axis, what each segment reaches and where its coefficients lie in space."""
    rows, tiles, count = [], [], 0
    columns, shares = np.zeros((SEGMENTS, 2, EDGE), np.int32), np.zeros((SEGMENTS, 2), np.float32)
    for segment in range(SEGMENTS):
        outer, inner = [box[segment] for box in boxes], [box[segment - 1] if segment else 0 for box in boxes]
        shift = SEGMENTS - 1 - segment
        own, parent = ([axis[segment] >> shift + more for axis in cells] for more in (0, 1))
        columns[segment, :, : own[2].size] = own[2], parent[2]
        for high_z, high_y, half in itertools.product((0, 1), repeat=3):
            spans = [range(inner[a], outer[a]) if high else range(inner[a]) for a, high in enumerate((high_z, high_y))]
            lanes = range(max(0 if high_z or high_y else inner[2], half * WIDTH), min(outer[2], (half + 1) * WIDTH))
            if not (lanes and all(spans)):
                continue
            z, y = (grid.ravel() for grid in np.meshgrid(*spans, indexing="ij"))
            members, x = np.full(z.size, sum(1 << lane % WIDTH for lane in lanes)), half * WIDTH
            sums = [64 * (z >> 2) + 8 * (y >> 2), *(64 * cell[0][z] + 8 * cell[1][y] for cell in (own, parent))]
            beside = [outer[a] - 1 if outer[a] < boxes[a][-1] else EDGE for a in range(3)]  # the next segment
            border = np.where((z >= beside[0]) | (y >= beside[1]), 0, beside[2])
            rows.append(np.column_stack([members, z * PLANE + y * ROW + x, *sums, sums[0] << 10 | sums[1], border]))
            tiles.append((count, count + z.size, segment, half, z.size * len(lanes)))
            count += z.size
        size = int(np.prod(outer) - np.prod(inner))
        shares[segment, 0] = np.prod([np.unique(cell[:n]).size for cell, n in zip(own, outer, strict=True)]) / max(
            1, size
        )
        shares[segment, 1] = shares[segment - 1, 0]
    steps = np.array(far) * (PLANE, ROW, 1)
    return Scan(np.concatenate(rows).astype(np.int32), np.array(tiles), columns, steps, shares)
