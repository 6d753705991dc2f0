"""Figures of slices: three planes through a point, one plane, a montage, or a movie through the stack."""

import math

import numpy as np

from voxkit.core.checks import refuse
from voxkit.rendering.annotations import scale_bar
from voxkit.rendering.compositing import finished, ink_and_paper, inked, laid_over
from voxkit.rendering.legends import make_caption
from voxkit.rendering.lettering import Lettering, caption_margins
from voxkit.rendering.prepare.planes import PlaneView, plane_views
from voxkit.rendering.prepare.projection import view_axes
from voxkit.rendering.prepare.volume import PreparedVolume
from voxkit.rendering.scene.camera import Camera
from voxkit.rendering.scene.scene import Scene, frame_count
from voxkit.rendering.scene.slice_options import PLANE_NAMES
from voxkit.rendering.slicing import SliceBackend
from voxkit.rendering.timeline import Timeline

_WIDTHS = (768, 1200)  # of a figure whose size is not given: with one picture, and with several
_GAP = 0.03  # between pictures, as a share of the tallest


class SliceFigure:
    """A `movie` goes through the stack, unless the scene plays time or has keyframes."""

    def __init__(self, prepared: PreparedVolume, scene: Scene, movie: bool) -> None:
        self._prepared, self.backend, plan, space = prepared, SliceBackend(prepared), scene.slices, prepared.space
        crop = prepared.resolve(scene.look).look.crop
        self._ends = np.array([np.zeros(3), space.size - 1])
        self._ends = (np.transpose(crop) - [[0], [1]]).clip(*self._ends) if crop else self._ends
        self._voxel = self._chosen_voxel(scene)
        self._through = movie and not (scene.play or scene.keyframes)
        if self._through and plan.montage:
            refuse("montage", plan.montage, "it is one picture, so name a .png, or play the time points")
        views = plane_views(space)
        if plan.axis or plan.montage or self._through or space.size.min() == 1:
            views = [self._view_across(views, plan.axis)]
        elif not space.oriented:
            views = sorted(views, key=lambda view: view.axis)
        first, last = np.rint(self._ends[:, views[0].axis]).astype(int)
        self._stack = np.arange(first, last + 1)
        self._panes = [(view, self._voxel[view.axis]) for view in views]
        if plan.montage:
            if plan.montage > len(self._stack):
                refuse("montage", plan.montage, f"there are only {len(self._stack)} slices along that axis")
            self._panes = [(views[0], index) for index in _spread(self._stack, plan.montage)]
        count = (scene.frames or len(self._stack)) if self._through else frame_count(scene, prepared.source.shape[0])
        self.timeline = Timeline(prepared, scene._replace(frames=count))

    def _chosen_voxel(self, scene: Scene) -> np.ndarray:
        space = self._prepared.space
        if scene.slices.at is None:
            return np.rint(space.inverse @ self._prepared.content(scene.look).centre).clip(*self._ends)
        voxel = np.floor(space.inverse @ self._prepared.point("at", scene.slices.at) + 0.5 + 1e-6)
        if (voxel < np.floor(self._ends[0])).any() or (voxel > np.ceil(self._ends[1])).any():
            spans = ", ".join(
                f"{low:.4g} to {high:.4g}" for low, high in np.sort(self._ends @ space.matrix.T, axis=0).T
            )
            refuse(
                "at", scene.slices.at, f"it lies outside {self._prepared.source.name}, whose z, y and x span {spans}"
            )
        return voxel

    def _view_across(self, views: list[PlaneView], axis: str | None) -> PlaneView:
        space = self._prepared.space
        if axis in PLANE_NAMES:
            if not space.oriented:
                refuse("axis", axis, f"{self._prepared.source.name} has no orientation, so give z, y or x")
            return views[PLANE_NAMES.index(axis)]
        number = "zyx".index(axis) if axis else int(np.argmin(space.size > 1))
        return next(view for view in views if view.axis == number)

    def _camera(self, view: PlaneView, index: float, height: float) -> Camera:
        """Its picture is so high, in physical units."""
        middle = self._ends.mean(axis=0)
        middle[view.axis] = index
        target = self._prepared.space.matrix @ middle
        position = target + view.outward * height / 2
        return Camera(position.tolist(), target.tolist(), view.top.tolist(), 90, orthographic=True)

    def _extents(self) -> np.ndarray:
        """(pane, 2): the width and height of each in physical units."""
        space, extents = self._prepared.space, []
        for view, index in self._panes:
            lengths = np.where(np.arange(3) == view.axis, 0, np.diff(self._ends, axis=0)[0] + 1)
            extents.append(abs(view_axes(self._camera(view, index, 1))[1:] @ space.matrix) @ lengths)
        return np.array(extents)

    def _arranged(self, columns: int) -> tuple[np.ndarray, np.ndarray]:
        """The middle of each pane, and the size of all, in physical units."""
        extents = self._extents()
        rows, gap = -(-len(extents) // columns), _GAP * extents[:, 1].max()
        cells = np.pad(extents + gap, [(0, rows * columns - len(extents)), (0, 0)]).reshape(rows, columns, 2)
        widths, heights = cells[..., 0].max(axis=0), cells[..., 1].max(axis=1)
        middles = np.stack(np.meshgrid(widths.cumsum() - widths / 2, heights.cumsum() - heights / 2), axis=-1)
        return middles.reshape(-1, 2)[: len(extents)] - gap / 2, np.array([widths.sum(), heights.sum()]) - gap

    def _margins(self, letter: int) -> np.ndarray:
        """Top, right and bottom: those of the fullest frame, so that the pictures stand still."""
        frames = [0, *(key.frame for key in self.timeline.scene.keyframes)]
        looks = map(self.timeline.look, frames)
        return np.max(
            [caption_margins(make_caption(self._prepared, it, True), letter, it.scale_bar) for it in looks], 0
        )

    def fitting_size(self) -> tuple[int, int]:
        count, (across, down) = len(self._panes), self._extents()[0]
        columns = count if count <= 3 else min(count, math.ceil(math.sqrt(1.3 * count * down / across)))
        (across, down), longest = self._arranged(columns)[1], _WIDTHS[count > 1]
        size = np.ceil(np.array([across, down]) * longest / max(across, down)).astype(int)
        top, right, bottom = self._margins(_letter_height(longest))
        width, height = ((size + np.array([right, top + bottom]) + 1) // 2 * 2).tolist()  # even, for an MP4
        return width, height

    def frame(self, number: int, size: tuple[int, int]) -> np.ndarray:
        look, space, letter = self.timeline.look(number), self._prepared.space, _letter_height(max(size))
        top, right, bottom = self._margins(letter)
        room = np.maximum(np.subtract(size, (right, top + bottom)), np.divide(size, 2))
        corner = np.minimum((0, top), np.subtract(size, room))
        layouts = map(self._arranged, range(len(self._panes), 0, -1))
        middles, whole = max(layouts, key=lambda layout: (room / layout[1]).min())
        scale, pixels, boxes = (room / whole).min(), np.zeros((*size[::-1], 4), np.uint8), []
        for (view, index), middle, extent in zip(self._panes, middles, self._extents(), strict=True):
            index = _spread(self._stack, self.timeline.length)[number] if self._through else index
            width, height = np.maximum(extent * scale + 1e-6, 1).astype(int).tolist()
            start = corner + room / 2 + (middle - whole / 2) * scale - np.divide((width, height), 2)
            x, y = np.rint(start).clip(0, np.subtract(size, (width, height))).astype(int).tolist()
            camera = self._camera(view, index, height / scale)
            pixels[y : y + height, x : x + width] = self.backend.pixels(look, camera, (width, height))
            boxes.append((space.patient @ view_axes(camera, space.mirrored)[1:].T, (x, y, x + width, y + height)))
        ink, paper = ink_and_paper(look.background)
        if look.scale_bar:
            pixels = laid_over(inked(scale_bar(1 / scale, space.unit, size, letter), ink), pixels)
        inside = Lettering(pixels, 255, (0, 0, 0), letter)  # a slice is dark, whatever the background
        for directions, box in boxes[: 1 if self.timeline.scene.slices.montage else 3] if look.letters else ():
            inside.letters(directions, box)
        lettering = Lettering(inside.pixels, ink, paper, letter)
        lettering.caption(make_caption(self._prepared, look, True))
        return finished(lettering.pixels, look.background)


def _letter_height(side: int) -> int:
    return max(9, round(side / 55))


def _spread(indices: np.ndarray, count: int) -> np.ndarray:
    return indices[((np.arange(count) + 0.5) * len(indices) / count).astype(int)]
