"""The window: it hands events to the controls and requests to the render thread, and shows the latest frame.

It uses glfw itself, since vispy's backend for it spins while idle and drops repeated keys.
"""

import functools
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import glfw
import numpy as np
from OpenGL import GL

from voxkit.core.errors import VoxkitError
from voxkit.preview.controls import HELP, Controls
from voxkit.preview.overlay import crosshair, panel
from voxkit.preview.render_thread import Frame, RenderRequest, RenderThread

_TICK = 0.1  # seconds between looks at the loading's progress and at signals
_NAMED_KEYS = {
    getattr(glfw, f"KEY_{name.upper()}"): name for name in ("left", "right", "up", "down", "backspace", "escape", "f1")
}


def fitting_size(size: tuple[int, int]) -> tuple[int, int]:
    """`size`, or as much of the same shape as the screen has room for."""
    monitor = glfw.get_primary_monitor()
    room = glfw.get_monitor_workarea(monitor)[2:] if monitor else size
    share = min((0.95 * most / side for most, side in zip(room, size, strict=True) if 0 < most < side), default=1)
    return max(1, round(size[0] * share)), max(1, round(size[1] * share))


class Window:
    """`handle` is a glfw window whose context is current, and `size` that of the movie which it stands for."""

    def __init__(
        self, handle: Any, name: str, size: tuple[int, int], render_thread: RenderThread, say: Callable[[str], None]
    ) -> None:
        self._handle, self._name, self._render_thread, self._say = handle, name, render_thread, say
        self._movie_scale = np.divide(size, glfw.get_window_size(handle))
        self._events: list[Callable[[Controls], None]] = []  # they wait here while the volume is sampled
        self._buttons: dict[int, bool] = {}  # those that are down, and whether each pans
        self._request: RenderRequest | None = None
        self._frame: Frame | None = None
        self._failure, self._closing = "", False
        self._shown: tuple[Any, ...] = ()
        self._said: set[str] = set()
        glfw.set_char_callback(handle, lambda _, code: self._press(chr(code)))
        glfw.set_key_callback(handle, self._on_key)
        glfw.set_mouse_button_callback(handle, self._on_button)
        glfw.set_cursor_pos_callback(handle, lambda _, x, y: self._on_move(x, y))
        glfw.set_scroll_callback(handle, lambda _, __, clicks: self._events.append(lambda c: c.scroll(clicks)))
        glfw.set_window_size_callback(handle, self._on_resize)
        glfw.set_window_close_callback(handle, lambda _: self._press("q"))
        glfw.set_window_refresh_callback(handle, lambda _: setattr(self, "_shown", ()))
        self._on_resize(handle, *glfw.get_window_size(handle))

    def run(self, opening: "Future[Controls]") -> None:
        """Until the user quits."""
        glfw.swap_interval(0)  # waiting for the screen would hold up the next request
        glfw.show_window(self._handle)
        while not opening.done():
            self._show("Reading a sample of the volume…", "", False, [])
            glfw.wait_events_timeout(_TICK)
            if self._closing:
                return
        controls = opening.result()
        while not controls.done:
            self._update(controls)
            glfw.wait_events_timeout(_TICK)

    def _update(self, controls: Controls) -> None:
        events, self._events = self._events, []
        for event in events:
            event(controls)
        if self._request is None or events:
            request = controls.request()
            if request != self._request:
                self._request, self._failure = request, ""
                self._render_thread.ask(request)
        try:
            self._frame = self._render_thread.take() or self._frame
        except (VoxkitError, OSError) as error:  # the window stays, with its keyframes
            self._failure = str(error)
            self._tell(f"Error: {error}")
        backend = self._request.backend.describe()
        sharp = self._frame is not None and self._frame.request is self._request and self._frame.stride == 1
        if sharp and backend.startswith("GPU"):
            self._tell(f"Drawing on the {backend}")
        status = f"{backend} · {controls.status()}" + " · drawing…" * (not sharp and not self._failure)
        self._show(
            status,
            self._failure or " · ".join(filter(None, (controls.notice, controls.readout()))),
            controls.help,
            controls.marks(self._request),
        )

    def _tell(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            self._say(message)

    def _press(self, key: str) -> None:
        self._closing |= key in ("q", "escape")
        self._events.append(lambda controls: controls.press(key))

    def _on_key(self, _: Any, key: int, __: int, action: int, modifiers: int) -> None:
        if action != glfw.RELEASE and key in _NAMED_KEYS:
            self._press(_NAMED_KEYS[key])
        elif action == glfw.PRESS and key == glfw.KEY_S and modifiers & (glfw.MOD_CONTROL | glfw.MOD_SUPER):
            self._press("s")

    def _on_button(self, _: Any, button: int, action: int, modifiers: int) -> None:
        if action == glfw.PRESS:
            self._buttons[button] = button != glfw.MOUSE_BUTTON_LEFT or bool(modifiers & glfw.MOD_SHIFT)
            self._events.append(lambda controls: controls.drag(0, 0, False))
        else:
            self._buttons.pop(button, None)

    def _on_move(self, x: float, y: float) -> None:
        self._events.append(functools.partial(_move, x, y, list(self._buttons.values())))

    def _on_resize(self, _: Any, width: int, height: int) -> None:
        if width and height:  # a minimised window has no size
            movie = np.rint(self._movie_scale * (width, height)).clip(1).astype(int).tolist()
            self._events.append(lambda controls: controls.resize((width, height), (movie[0], movie[1])))

    def _show(self, status: str, notice: str, with_help: bool, marks: list[tuple[float, ...]]) -> None:
        width, height = glfw.get_framebuffer_size(self._handle)
        shown = (status, notice, with_help, marks, width, height)
        if self._shown and self._shown[0] is self._frame and self._shown[1:] == shown:
            return
        self._shown = (self._frame, *shown)
        density = width / max(1, glfw.get_window_size(self._handle)[0])
        scale = max(1, round(density))
        GL.glViewport(0, 0, width, height)
        GL.glClear(GL.GL_COLOR_BUFFER_BIT)
        if self._frame:
            _draw(self._frame.picture, 0, height, np.divide((width, height), self._frame.request.size).tolist())
        for x, y in marks:
            mark = crosshair(scale)
            _draw(mark, round(x * density) - len(mark) // 2, height - round(y * density) + len(mark) // 2)
        if with_help:
            _draw(panel(HELP, width, scale), 0, height)
        words = panel(tuple(("", text) for text in (notice, status) if text), width, scale)
        _draw(words, 0, len(words))
        glfw.swap_buffers(self._handle)
        glfw.set_window_title(self._handle, f"{self._name} · {status}".encode(errors="replace").decode())


def _move(x: float, y: float, panning: list[bool], controls: Controls) -> None:
    (left, top), controls.pointer = controls.pointer, (x, y)
    if panning:
        controls.drag(x - left, y - top, any(panning))


def _draw(picture: Any, left: int, top: int, zoom: Any = (1, 1)) -> None:
    """`picture` is an RGB or RGBA array, and `top` is counted from the window's bottom."""
    height, width, bands = picture.shape
    (GL.glEnable if bands == 4 else GL.glDisable)(GL.GL_BLEND)
    GL.glBlendFuncSeparate(GL.GL_SRC_ALPHA, GL.GL_ONE_MINUS_SRC_ALPHA, GL.GL_ONE, GL.GL_ONE)
    GL.glPixelStorei(GL.GL_UNPACK_ALIGNMENT, 1)
    GL.glWindowPos2i(left, top)
    GL.glPixelZoom(zoom[0], -zoom[1])
    GL.glDrawPixels(width, height, GL.GL_RGBA if bands == 4 else GL.GL_RGB, GL.GL_UNSIGNED_BYTE, picture)
