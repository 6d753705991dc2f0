"""Figures of slices: three planes through a point, one plane, a montage, or a movie through the stack."""

import math

import numpy as np

from voxkit.core.checks import refuse
from voxkit.formats.common.units import symbol
from voxkit.rendering.annotations import scale_bar
from voxkit.rendering.compositing import finished, ink_and_paper, inked, laid_over
from voxkit.rendering.legends import make_caption
from voxkit.rendering.lettering import LETTER_BAND, SIDES, Lettering, caption_margins
from voxkit.rendering.prepare.placement import moved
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
_NOTE = 1.4  # the line under a picture that gives its position, in letter heights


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

    def _margins(self, letter: int) -> tuple[np.ndarray, np.ndarray]:
        """Left, top, right and bottom, of the figure and of each pane: those of the fullest frame, so nothing moves."""
        plan, frames = self.timeline.scene.slices, [0, *(key.frame for key in self.timeline.scene.keyframes)]
        looks = list(map(self.timeline.look, frames))
        captions = [caption_margins(make_caption(self._prepared, it, True), letter, it.scale_bar) for it in looks]
        band = round(LETTER_BAND * letter) * any(look.letters for look in looks)
        outer, inner = np.array([0, *np.max(captions, 0)]), np.array([0, 0, 0, round(_NOTE * letter) * plan.positions])
        return (outer + band, inner) if plan.montage else (outer, inner + band)

    def _grid(self, columns: int) -> np.ndarray:
        return np.array([columns, -(-len(self._panes) // columns)])

    def _letter_height(self, size: tuple[int, ...]) -> int:
        return max(9, round(max(size) / (55 if self._panes[1:] else 38)))

    def fitting_size(self) -> tuple[int, int]:
        count, (across, down) = len(self._panes), self._extents()[0]
        columns = count if count <= 3 else min(count, math.ceil(math.sqrt(1.3 * count * down / across)))
        (across, down), longest = self._arranged(columns)[1], _WIDTHS[count > 1]
        size = np.ceil(np.array([across, down]) * longest / max(across, down)).astype(int)
        outer, inner = self._margins(self._letter_height((longest,)))
        width, height = ((size + _both(outer) + _both(inner) * self._grid(columns) + 1) // 2 * 2).tolist()
        return width, height  # even, for an MP4

    def _layout(self, size: tuple[int, int], outer: np.ndarray, inner: np.ndarray) -> tuple[float, np.ndarray]:
        """The pixels of a physical unit, and each pane's left, top, right and bottom."""
        room = np.maximum(size - _both(outer), np.divide(size, 2))

        def scale_of(columns: int) -> float:
            free = np.maximum(room - _both(inner) * self._grid(columns), room / 3)
            return float((free / self._arranged(columns)[1]).min())

        columns = max(range(len(self._panes), 0, -1), key=scale_of)
        scale, (middles, whole), count = scale_of(columns), self._arranged(columns), len(self._panes)
        places = np.column_stack(np.divmod(np.arange(count), columns)[::-1]) - (self._grid(columns) - 1) / 2
        middles = (middles - whole / 2) * scale + places * _both(inner) + (inner[:2] - inner[2:]) / 2
        sizes = np.maximum(self._extents() * scale + 1e-6, 1).astype(int)
        starts = np.rint(np.minimum(outer[:2], size - room) + room / 2 + middles - sizes / 2).clip(0, size - sizes)
        return scale, np.hstack([starts, starts + sizes]).astype(int)

    def _position(self, view: PlaneView, index: float) -> str:
        """That of an oblique plane is taken where it crosses the line of voxels through the chosen point."""
        space, voxel = self._prepared.space, np.where(np.arange(3) == view.axis, index, self._voxel)
        unit = f" {symbol(space.unit)}" if space.unit else ""
        if self._prepared.to_patient is None:
            return f"{'zyx'[view.axis]} {space.matrix[view.axis] @ voxel + 0.0:.5g}{unit}"
        axis = int(np.argmax(abs(space.patient @ view.outward)))
        place = float(moved(self._prepared.to_patient, voxel)[axis])
        return f"{SIDES[axis][place < 0]} {abs(place):.1f}{unit}"

    def frame(self, number: int, size: tuple[int, int]) -> np.ndarray:
        look, plan, space = self.timeline.look(number), self.timeline.scene.slices, self._prepared.space
        letter, panes, pixels = self._letter_height(size), self._panes, np.zeros((*size[::-1], 4), np.uint8)
        scale, boxes = self._layout(size, *self._margins(letter))
        if self._through:
            panes = [(panes[0][0], _spread(self._stack, self.timeline.length)[number])]
        for (view, index), (left, top, right, bottom) in zip(panes, boxes.tolist(), strict=True):
            camera = self._camera(view, index, (bottom - top) / scale)
            pixels[top:bottom, left:right] = self.backend.pixels(look, camera, (right - left, bottom - top))
        ink, paper = ink_and_paper(look.background)
        if look.scale_bar:
            pixels = laid_over(inked(scale_bar(1 / scale, space.unit, size, letter), ink), pixels)
        lettering, note = Lettering(pixels, ink, paper, letter), round(_NOTE * letter) * plan.positions
        band = round(LETTER_BAND * letter) * look.letters
        for pane, (left, _, right, bottom) in zip(panes, boxes.tolist(), strict=True) if plan.positions else ():
            top = bottom + band * (not plan.montage)
            lettering.note((left, top, right, top + note), self._position(*pane))
        if plan.montage:  # its letters go around all the slices
            boxes = np.array([[*boxes[:, :2].min(axis=0), boxes[:, 2].max(), boxes[:, 3].max() + note]])
        for pane, box in zip(panes, boxes + band * np.array([-1, -1, 1, 1]), strict=False) if look.letters else ():
            lettering.letters(space.patient @ view_axes(self._camera(*pane, 1), space.mirrored)[1:].T, tuple(box))
        lettering.caption(make_caption(self._prepared, look, True))
        return finished(lettering.pixels, look.background)


def _both(margins: np.ndarray) -> np.ndarray:
    """The width and the height that they take."""
    return margins[:2] + margins[2:]


def _spread(indices: np.ndarray, count: int) -> np.ndarray:
    return indices[((np.arange(count) + 0.5) * len(indices) / count).astype(int)]
