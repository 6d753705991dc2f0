"""What the mouse and the keys do. Nothing here reads voxels or calls OpenGL, so the window never waits for it."""

import functools
from collections.abc import Callable
from typing import Any

from voxkit.core.errors import UsageError, VoxkitError
from voxkit.preview import adjustments
from voxkit.preview.backend import Backend
from voxkit.preview.keyframes import KeyframeEditor
from voxkit.preview.readout import Readout
from voxkit.preview.render_thread import RenderRequest
from voxkit.preview.slices import Pane, SlicePlanes, slice_look
from voxkit.rendering.prepare.volume import PreparedVolume
from voxkit.rendering.room import framed_camera
from voxkit.rendering.scene.camera import Camera
from voxkit.rendering.scene.look import Look
from voxkit.rendering.scene.scene import ANIMATED, Scene
from voxkit.rendering.slicing import SliceBackend

HELP = (
    ("drag", "orbit; with shift or the right button, pan"),
    ("wheel, r", "zoom, reset the camera"),
    ("g", "draw on the GPU or the CPU"),
    ("m  i  l", "mode, interpolation, shading"),
    ("f", "soft light, with shadows"),
    ("c  0-9", "next channel, show or hide one"),
    ("[ ]  - =", "contrast: the low end, the high end"),
    ("o  O", "less and more opacity"),
    ("x  ↑ ↓", "cut plane, move it"),
    ("← →", "time point"),
    ("v", "three slices; click and wheel move them"),
    ("k  Backspace", "add a keyframe, remove the last"),
    ("s", "save the scene"),
    ("h  q", "help, quit"),
)

_DEGREES = 180  # for a drag over the window's height
_ZOOM = 1.12  # for a click of the wheel
_ADJUSTMENTS: dict[str, tuple[Any, ...]] = {
    "m": (adjustments.mode, 1),
    "M": (adjustments.mode, -1),
    "i": (adjustments.interpolation, 1),
    "I": (adjustments.interpolation, -1),
    "l": (adjustments.shading,),
    "f": (adjustments.soft_light,),
    "c": (adjustments.next_channel,),
    **{str(channel): (adjustments.toggle_channel, channel) for channel in range(10)},
    "o": (adjustments.opacity, -1),
    "O": (adjustments.opacity, 1),
    "left": (adjustments.time, -1),
    "right": (adjustments.time, 1),
}
_CONTRASTS = {"[": (0, -1), "]": (0, 1), "-": (1, -1), "=": (1, 1), "+": (1, 1)}
_SPATIAL = set("mloxrkf")  # these would change what the slices do not show


class Controls:
    """Making one samples the volume. The first of `backends` starts; `save` writes a scene and says where."""

    def __init__(
        self, prepared: PreparedVolume, scene: Scene, backends: list[Backend], save: Callable[[Scene], str]
    ) -> None:
        self._prepared, self._backends, self._save = prepared, backends, save
        self._editor, self._slices = KeyframeEditor(prepared, scene), SlicePlanes(prepared.space)
        self._look, self._pose = self._editor.look, self._editor.pose
        self._slice_ranges, self._flat, self._readout = self._look.range, SliceBackend(prepared), Readout(prepared)
        self._sliced = self._unsaved = self._warned = False
        self._movie_size = self._window_size = scene.size
        self._wheel = 0.0  # a touchpad's parts of a click
        self.pointer, self.notice, self.help, self.done = (0.0, 0.0), "", True, False
        self._actions: dict[str, Callable[[], str | None]] = {
            "g": self._backends.reverse,
            "v": functools.partial(self._flip, "_sliced"),
            **dict.fromkeys(("h", "?", "f1"), functools.partial(self._flip, "help")),
            "x": lambda: self._adjust(adjustments.next_cut, self._camera()),
            "up": functools.partial(self._advance, 1),
            "down": functools.partial(self._advance, -1),
            "r": self._reset,
            "k": self._add_keyframe,
            "backspace": self._remove_keyframe,
            "s": self._save_scene,
            **dict.fromkeys(("q", "escape"), self._quit),
            **{key: functools.partial(self._adjust, *how) for key, how in _ADJUSTMENTS.items()},
            **{key: functools.partial(self._contrast, *how) for key, how in _CONTRASTS.items()},
        }

    def request(self) -> RenderRequest:
        """What the window should show now."""
        size = self._window_size
        if self._sliced:
            look = self._slice_look()
            backend = self._flat if self._prepared.layers or look.preset != "solid" else self._backends[0]
            return RenderRequest(backend, self._slices.panes(look, size), size)
        return RenderRequest(self._backends[0], [Pane(self._look, self._camera(), size)], size)

    def marks(self, request: RenderRequest) -> list[tuple[float, ...]]:
        return self._slices.marks(request.panes) if self._sliced and len(request.panes) > 1 else []

    def scene(self) -> Scene:
        return self._editor.scene(self._look, self._pose, self._movie_size)

    def status(self) -> str:
        look, (times, channels) = self._prepared.resolve(self._look).look, self._prepared.source.shape[:2]
        facts = ["slices at z {}, y {}, x {}".format(*self._slices.voxel) if self._sliced else look.mode]
        facts += [look.interpolation] + [f"time {look.time}"] * (times > 1)
        facts += [f"channels {','.join(map(str, look.channels))}"] * (len(look.channels) < channels)
        count = len(self._editor)
        return " · ".join(facts + [f"{count} keyframe{'s' * (count > 1)}"] * bool(count))

    def readout(self) -> str:
        """In the three-plane view, what lies under the mouse."""
        if not self._sliced:
            return ""
        voxel = self._slices.voxel_under(self.request().panes, self.pointer)
        return self._readout.text(self._slice_look(), tuple(voxel.tolist()))

    def resize(self, window: tuple[int, int], movie: tuple[int, int]) -> None:
        self._window_size, self._movie_size = window, movie

    def press(self, key: str) -> None:
        """`key` is a typed character, or the name of another key. What comes of it is in `notice`."""
        if action := self._actions.get(key) or self._actions.get(key.lower()):
            try:
                if self._sliced and key.lower() in _SPATIAL:
                    raise UsageError(f"{key} is for the 3D view; v goes back to it")
                self.notice = action() or ""
            except VoxkitError as error:
                self.notice = str(error)
            self._warned &= action == self._quit

    def drag(self, right: float, down: float, panning: bool) -> None:
        """The pointer has moved by these pixels with a button down, or by none as it went down."""
        height = self._window_size[1]
        if self._sliced:
            self._slices.voxel = self._slices.voxel_under(self.request().panes, self.pointer)
        elif panning:
            self._pose = self._pose.panned(self._camera(), self._prepared.space.mirrored, height, right, down)
        else:
            self._pose = self._pose.turned(-right * _DEGREES / height, down * _DEGREES / height)

    def scroll(self, clicks: float) -> None:
        if self._sliced:
            whole, self._wheel = divmod(self._wheel + clicks, 1)
            self._advance(int(whole))
        else:
            self._pose = self._pose.zoomed(self._camera(), _ZOOM ** max(-20, min(clicks, 20)))

    def _camera(self) -> Camera:
        """By way of the view that would be saved, so that `voxkit render` has the very same."""
        view = self._pose.view(self._prepared, self._look, self._movie_size)
        return framed_camera(self._prepared, view, self._look, self._movie_size)

    def _slice_look(self) -> Look:
        return slice_look(self._prepared, self._look, self._slice_ranges)

    def _flip(self, name: str) -> None:
        setattr(self, name, not getattr(self, name))

    def _adjust(self, change: Callable[..., adjustments.Change], *arguments: Any) -> str:
        look, words = change(self._prepared, self._look, *arguments)
        self._prepared.resolve(look)  # refuses what the volume does not have
        lasting = look._replace(**{name: getattr(self._look, name) for name in ANIMATED}) != self._look
        self._look = look
        return words + ", in all keyframes" * (lasting and len(self._editor) > 0)

    def _contrast(self, end: int, step: int) -> str:
        """The slices have a range of their own: that of a surface would hide most of what they are for."""
        if not self._sliced:
            return self._adjust(adjustments.contrast, end, step)
        look, words = adjustments.contrast(self._prepared, self._slice_look(), end, step)
        self._slice_ranges = look.range
        return words

    def _advance(self, step: int) -> str | None:
        if not self._sliced:
            return self._adjust(adjustments.move_cut, step)
        self._slices.step(self.request().panes, self.pointer, step)
        return None

    def _reset(self) -> None:
        self._pose = self._editor.pose

    def _add_keyframe(self) -> str:
        frame = self._editor.add(self._look, self._pose)
        self._unsaved = True
        return f"Keyframe {len(self._editor)} at frame {frame}"

    def _remove_keyframe(self) -> str:
        if not len(self._editor):
            raise UsageError("there is no keyframe to remove; k adds one")
        self._editor.remove()
        self._unsaved = bool(len(self._editor))
        return f"Removed keyframe {len(self._editor) + 1}"

    def _save_scene(self) -> str:
        words = self._save(self.scene())
        self._unsaved = False
        return words

    def _quit(self) -> str | None:
        self.done, self._warned = self._warned or not self._unsaved, True
        return None if self.done else "The keyframes are not saved: s saves them, q again drops them"
