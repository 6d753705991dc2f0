"""The three-plane view. Each pane is a picture of the volume cut down to a sheet, so either backend can draw it.

With layers or labels, the panes are drawn as `voxkit slices` draws them.
"""

from typing import NamedTuple

import numpy as np

from voxkit.rendering.prepare.planes import plane_views
from voxkit.rendering.prepare.projection import pixel_size, view_axes
from voxkit.rendering.prepare.space import Space
from voxkit.rendering.prepare.volume import PreparedVolume
from voxkit.rendering.scene.camera import Camera
from voxkit.rendering.scene.look import Look

_GAP = 6  # pixels
_SHEET = 0.02  # half its thickness, in smallest voxel edges: each ray takes one sample


class Pane(NamedTuple):
    """One picture of those in the window."""

    look: Look
    camera: Camera
    size: tuple[int, int]
    corner: tuple[int, int] = (0, 0)


def slice_look(prepared: PreparedVolume, look: Look, ranges: object) -> Look:
    """The channels, colours and time of `look`, as plain images over these `ranges`."""
    plain = Look(
        interpolation=look.interpolation,
        channels=look.channels,
        level=look.level,
        time=look.time,
        shading=False,
        jitter=False,
        step=1.0,
        outline=look.outline,
        letters=prepared.space.oriented,
    )
    if (preset := prepared.resolve(look).look.preset) in ("labels", "map"):
        return plain._replace(preset=preset, threshold=look.threshold, colormap=look.colormap, range=ranges)
    return plain._replace(preset="solid", color=look.color, colormap=look.colormap, range=ranges)


class SlicePlanes:
    """Three planes through one voxel, at one scale: from the front, from the side and from below."""

    def __init__(self, space: Space) -> None:
        self._space, self.voxel = space, space.size // 2
        self._axes, self._outwards, self._tops = zip(*plane_views(space), strict=True)

    def panes(self, look: Look, size: tuple[int, int]) -> list[Pane]:
        space = self._space
        corners, middle = space.corners(Look()), space.matrix @ ((space.size - 1) / 2)
        depth, width, height = (np.ptp(corners @ outward) + space.edge for outward in self._outwards)
        room = np.maximum(np.subtract(size, 3 * _GAP), 2)
        scale = min(room[0] / (width + depth), room[1] / (height + depth))
        deep, wide, high = (max(1, int(length * scale)) for length in (depth, width, height))
        left, top = max(0, (size[0] - wide - deep - _GAP) // 2), max(0, (size[1] - high - deep - _GAP) // 2)
        sizes = [(wide, high), (deep, high), (wide, deep)]
        places = [(left, top), (left + wide + _GAP, top), (left, top + high + _GAP)]
        point, panes = space.matrix @ self.voxel, []
        for outward, up, pane_size, place in zip(self._outwards, self._tops, sizes, places, strict=True):
            target = middle + outward * ((point - middle) @ outward)
            distance = pane_size[1] / scale / 2
            camera = Camera((target + outward * distance).tolist(), target.tolist(), up.tolist(), 90, orthographic=True)
            sheet = [(point + side * outward * _SHEET * space.edge, side * outward) for side in (1, -1)]
            panes.append(Pane(look._replace(cut=sheet), camera, pane_size, place))
        return panes

    def _pixel_axes(self, pane: Pane) -> np.ndarray:
        """(2, 3): the way in space of one pixel to the right, and of one down."""
        pixel = pixel_size(pane.camera, pane.size[1])
        return view_axes(pane.camera, self._space.mirrored)[1:] * pixel

    def marks(self, panes: list[Pane]) -> list[tuple[float, ...]]:
        """Where the voxel lies in each pane, in the window's pixels."""
        marks = []
        for pane in panes:
            axes = self._pixel_axes(pane)
            offset = axes @ (self._space.matrix @ self.voxel - pane.camera.target) / (axes[0] @ axes[0])
            marks.append(tuple((offset + _centre(pane)).tolist()))
        return marks

    def voxel_under(self, panes: list[Pane], pixel: tuple[float, float]) -> np.ndarray:
        """Or the planes' own, if the pixel is on none of them."""
        for pane in panes:
            if _holds(pane, pixel):
                point = pane.camera.target + (pixel - _centre(pane)) @ self._pixel_axes(pane)
                return np.rint(self._space.inverse @ point).astype(int).clip(0, self._space.size - 1)
        return self.voxel

    def step(self, panes: list[Pane], pixel: tuple[float, float], count: int) -> None:
        """Move the plane that `pixel` is on, or else the first."""
        axis = next((a for a, pane in zip(self._axes, panes, strict=True) if _holds(pane, pixel)), self._axes[0])
        self.voxel = (self.voxel + count * np.eye(3, dtype=int)[axis]).clip(0, self._space.size - 1)


def _centre(pane: Pane) -> np.ndarray:
    return pane.corner + np.subtract(pane.size, 1) / 2


def _holds(pane: Pane, pixel: tuple[float, float]) -> bool:
    return bool((abs(pixel - _centre(pane)) <= np.divide(pane.size, 2)).all())
