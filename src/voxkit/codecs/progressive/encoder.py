"""Transforming a brick's cubes and coding their planes into embedded streams."""

import math

import numpy as np

from voxkit.codecs.brick import Brick, make_grid, pack_brick
from voxkit.codecs.codec import AUTO, CodingOptions
from voxkit.codecs.interface import Coded, Grid
from voxkit.codecs.progressive.bit_planes import PASSES, PLANES, encode_planes
from voxkit.codecs.progressive.components import Components
from voxkit.codecs.progressive.extras import pack_specials
from voxkit.codecs.progressive.mode_decision import ModeChooser, choose_family
from voxkit.codecs.progressive.model import TransformModel, first_level, threshold_after
from voxkit.codecs.progressive.scan import SEGMENTS
from voxkit.codecs.progressive.streams import EmbeddedStreams
from voxkit.core.geometry import whole


def encode_streams(
    voxels: np.ndarray, options: CodingOptions, level: float, reach: float, base: float = 1.0
) -> EmbeddedStreams:
    """Choose transforms that suit `level`, and code the passes up to the level `reach`."""
    grid = make_grid(voxels.shape, voxels.dtype, options)
    units = Components(voxels, grid, options, base)
    start = first_level(units.unit)
    passes = math.ceil(min(max(reach - start, 0), PASSES))
    family = choose_family(units, options)
    chooser = ModeChooser(units, family, options, threshold_after(level - start))
    modes, planes = np.zeros((2, grid.count, grid.channels), np.int64)
    lengths, errors = np.zeros((passes + 1, grid.count, grid.channels, SEGMENTS), np.int32), np.zeros(passes + 1)
    streams = [b""] * (planes.size * SEGMENTS)
    for number in units.varied:
        for channel, component in enumerate(units.components(number)):
            modes[number, channel], basis, values = chooser.transform(component)
            coded = encode_planes(basis, values, passes)
            at = (number * grid.channels + channel) * SEGMENTS
            planes[number, channel], streams[at : at + SEGMENTS] = coded.planes, coded.streams
            lengths[:, number, channel] = coded.lengths[: passes + 1]
            errors += coded.errors[: passes + 1]
    specials = [b"" if finite else pack_specials(cube) for cube, finite in zip(units.cubes, units.finite, strict=True)]
    palette, no_growth = tuple(chooser.palette), np.zeros(0, np.int64)
    model = TransformModel(
        family, units.unit, passes, units.mixing, palette, modes, planes, units.means, no_growth, any(specials)
    )
    first = min(passes, 3 * (PLANES - int(planes.max())))
    codec = "mixed" if options.codec == AUTO else options.codec.name
    used = lengths[first:].reshape(passes - first + 1, -1).copy()
    return EmbeddedStreams(codec, grid, units.ranges, model, specials, streams, first, used, errors[first:])


def encode(cubes: np.ndarray, grid: Grid, options: CodingOptions) -> Coded:
    """Without a lossy option: the reversible wavelet, to its last plane."""
    voxels, numbers = np.empty(grid.shape, grid.dtype), np.arange(grid.count)
    grid.join(cubes, numbers, numbers, whole(grid.shape), voxels)
    embedded = encode_streams(voxels, options, 0, math.inf)
    coded = embedded.cut(int(embedded.totals[-1]))
    # Contrived 16-bit data could give coefficients with more bits than the plane coder's float32 holds.
    exact = np.array_equal(Brick.from_bytes(pack_brick(grid, coded, embedded.ranges)).voxels(), voxels)
    return coded if exact else AUTO.encode(cubes, grid, options.without_loss())
