"""Making sections fit to render: evening out their stain and light, and clearing what is not tissue."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from voxkit.core.errors import VoxkitError, option, warn
from voxkit.core.source import Source
from voxkit.registration.point_maps import PointMap, grid_points, sample_grid
from voxkit.registration.shape_solver import without_build_up
from voxkit.registration.stack import StackLayout, background, excess_bits, matched_channels, named_slices
from voxkit.registration.table import ShiftTable
from voxkit.registration.tissue import Tissue, find_tissue, fit_ground, quadratic, shrunk
from voxkit.runtime.progress import tracked
from voxkit.runtime.streaming import map_source

_NODES = 49  # along each side of the grids that hold light and gain
_NEAR = 4  # slices on either side that say how strong the stain should be
_WIDTH = 3.0  # of the area that shares a gain, in nodes
_MOST_GAIN, _MOST_LOCAL_GAIN = 5.0, 1.6
_ROWS = 256  # that are worked on at once


class _Survey(NamedTuple):
    """Of one slice. The grids are (channel, node, node), at `grid_points` of the frame."""

    values: np.ndarray
    ground: np.ndarray
    level: np.ndarray  # of the ground beside the tissue, by channel
    share: np.ndarray  # of each node that is tissue, or where there is none, that the slice reaches
    outline: "_PackedMask | None"


class _PackedMask(NamedTuple):
    bits: np.ndarray
    width: int
    step: int


def _on_grid(image: np.ndarray, step: int, frame: tuple[int, int]) -> np.ndarray:
    """Local means of an image that is binned by `step`."""
    places = np.moveaxis((grid_points((_NODES, _NODES), frame) + 0.5) / step - 0.5, -1, 0)
    widths = [int(side / step / _NODES) | 1 for side in frame]
    return ndimage.map_coordinates(ndimage.uniform_filter(image, widths, float), places, order=1, mode="nearest")


def _survey(source: Source, plane: tuple[int, int], frame: tuple[int, int]) -> _Survey:
    pixels = source.read_slice(*plane)[matched_channels(source, None)]
    if excess_bits(pixels):
        raise VoxkitError(
            f"{source.name} has values beyond 1e30; scale them down or make them NaN, "
            f"or leave out {option('normalize')} and {option('remove_background')}"
        )
    tissue: Tissue | None = find_tissue(pixels)
    step = tissue.step if tissue else min(math.ceil(max(frame) / 512), *pixels.shape[1:])
    small = shrunk(pixels, step)
    level = np.nan_to_num([np.median(one[tissue.around]) if tissue else background(one) for one in small])
    values = np.array(
        [_on_grid(np.where(np.isfinite(one), one, fill), step, frame) for one, fill in zip(small, level, strict=True)]
    )
    ground = np.zeros_like(values) + level[:, None, None]
    reached = (grid_points((_NODES, _NODES), frame) < pixels.shape[1:]).all(-1)
    if not tissue:
        return _Survey(values.astype(np.float32), ground.astype(np.float32), level, reached.astype(float), None)
    share, bare = _on_grid(tissue.outline * 1.0, step, frame), _on_grid(tissue.body * 1.0, step, frame) < 0.01
    if (beside := bare & reached & ndimage.maximum_filter(~bare, 5)).any():
        ground = fit_ground(values, bare & reached, beside)
    mask = _PackedMask(np.packbits(tissue.outline, 1), tissue.outline.shape[1], step)
    return _Survey(values.astype(np.float32), ground.astype(np.float32), level, share * reached, mask)


def _local_gains(strengths: np.ndarray, shares: np.ndarray, maps: list[PointMap], frame: tuple[int, int]) -> np.ndarray:
    """What makes each part of a slice as strong as the same part is in the slices around it."""
    nodes, gains = grid_points((_NODES, _NODES), frame), np.ones_like(strengths)
    grids = np.concatenate([strengths, shares[:, None]], 1)
    for number, own in enumerate(maps):
        aligned, near = own.inverse()(nodes), range(max(number - _NEAR, 0), min(number + _NEAR + 1, len(maps)))
        seen = np.stack([sample_grid(grids[other], frame, maps[other](aligned)) for other in near]).transpose(
            3, 0, 1, 2
        )
        counts = (seen[-1] > 0.9) & (shares[number] > 0.9)
        wanted = (seen[:-1] * counts).sum(1)
        have = strengths[number] * counts.sum(0)
        wanted, have = (ndimage.gaussian_filter(one, (0, _WIDTH, _WIDTH)) for one in (wanted, have))
        floor = 0.01 * have.max((1, 2), keepdims=True) + 1e-30
        gains[number] = np.clip((wanted + floor) / (have + floor), 1 / _MOST_LOCAL_GAIN, _MOST_LOCAL_GAIN)
    return gains


@dataclasses.dataclass(frozen=True)
class Retouching:
    """A pixel becomes `level + gain × (value − ground)`, and outside its slice's outline the fill or `level`."""

    frame: tuple[int, int]
    level: np.ndarray | None  # by channel; None where the slices have no ground
    grounds: np.ndarray | None
    gains: np.ndarray | None
    outlines: list[_PackedMask | None] | None

    def fill(self, channel: int, dtype: np.dtype) -> object:
        """The ground's value, if the channel has one."""
        if self.level is None or channel >= len(self.level):
            return None
        return _stored(self.level[channel : channel + 1].copy(), dtype)[0]

    def applied(self, number: int, channel: int, image: np.ndarray, fill: object) -> np.ndarray:
        image = image.copy()
        if self.gains is not None and self.grounds is not None and channel < self.gains.shape[1]:
            gain, level = self.gains[number, channel], 0 if self.level is None else self.level[channel]
            offset = level - gain * self.grounds[number, channel]
            down, across = (_tents(have, side) for have, side in zip(image.shape, self.frame, strict=True))
            for rows in (slice(top, top + _ROWS) for top in range(0, len(image), _ROWS)):
                values = image[rows] * (down[rows] @ gain @ across.T) + down[rows] @ offset @ across.T
                image[rows] = _stored(values, image.dtype)
        if self.outlines and (mask := self.outlines[number]):
            inside = np.unpackbits(mask.bits, 1, mask.width).view(bool)
            y, x = (
                np.minimum(np.arange(n) // mask.step, m - 1) for n, m in zip(image.shape, inside.shape, strict=True)
            )
            image[~inside[y][:, x]] = fill
        return image


def _tents(count: int, side: int) -> np.ndarray:
    """The weights of the nodes for each pixel along one axis."""
    return np.maximum(1 - np.abs((np.arange(count)[:, None] + 0.5) * (_NODES - 1) / side - np.arange(_NODES)), 0)


def _stored(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype.kind in "iu":
        values = np.rint(values).clip(np.iinfo(dtype).min, np.nextafter(np.iinfo(dtype).max + 1.0, 0))
    else:
        values = np.where(np.isinf(values), values, values.clip(np.finfo(dtype).min, np.finfo(dtype).max))
    return values.astype(dtype)


def _evening(
    surveys: list[_Survey], outlined: bool, table: ShiftTable, layout: StackLayout, rgb: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The ground and the gain of each slice."""
    grounds = np.array([survey.ground * outlined for survey in surveys])
    shares = np.array([survey.share * (outlined == bool(survey.outline)) for survey in surveys], np.float32)
    strengths = np.abs(np.array([survey.values for survey in surveys]) - grounds)
    gains = np.ones_like(strengths)
    if not outlined:  # tissue fills the frame, so it has to show the light itself
        for gain, strength, share in zip(gains, strengths, shares, strict=True):
            mean = (strength * share).sum((1, 2), keepdims=True) / (share.sum() + 1e-20) + 1e-30
            gain /= np.clip(quadratic(strength / mean, share), 0.4, 2.5)
    weights = shares[:, None] ** 4
    means = (strengths * gains * weights).sum((2, 3)) / (weights.sum((2, 3)) + 1e-20)
    if not (filled := means.any(1)).any():
        return grounds, np.ones_like(gains)
    usual = np.median(means[filled], 0)
    floor = (0.05 * usual.max() if rgb else 1e-3 * usual) + 1e-30  # a colour that the stain hardly takes up says little
    logs = np.log(np.clip((usual + floor) / (means + floor), 1 / _MOST_GAIN, _MOST_GAIN))
    if rgb:  # a slow change of hue is the specimen's, as from brain to muscle
        strength = logs[filled].mean(1, keepdims=True)
        logs[filled] = strength + without_build_up(logs[filled] - strength)
    gains *= np.exp(logs)[..., None, None]
    gains[~filled], shares[~filled] = 1, 0
    for series in layout.series():
        part, maps = slice(series.start, series.stop), [table.to_original(number, layout.frame) for number in series]
        gains[part] *= _local_gains(strengths[part] * gains[part], shares[part], maps, layout.frame)
    return grounds, gains


def plan_retouching(
    source: Source, layout: StackLayout, table: ShiftTable, normalize: bool, remove_background: bool, workers: int
) -> Retouching:
    planes = [layout.planes(number, 1)[0] for number in range(layout.count)]
    parts = map_source(functools.partial(_survey, frame=layout.frame), source, planes, workers)
    surveys = list(tracked(parts, "Finding tissue", layout.count))
    bare = [number for number, survey in enumerate(surveys) if not survey.outline]
    outlined = 2 * len(bare) < layout.count
    if bare and (undone := ["removed"] * remove_background + ["evened out"] * (normalize and outlined)):
        which = "any slice" if len(bare) == layout.count else named_slices(bare)
        warn(
            f"{source.name}: no tissue on a plain ground was found in {which}, "
            f"so nothing is {' or '.join(undone)} there"
        )
    level = np.median([survey.level for survey in surveys if survey.outline], 0) if outlined else None
    grounds, gains = _evening(surveys, outlined, table, layout, source.meta.rgb) if normalize else (None, None)
    outlines = [survey.outline for survey in surveys] if remove_background else None
    return Retouching(layout.frame, level, grounds, gains, outlines)
