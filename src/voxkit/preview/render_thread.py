"""The thread that draws. The window only ever asks for a picture and shows the latest."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from voxkit.preview.backend import Backend
from voxkit.preview.slices import Pane
from voxkit.rendering.upsampling import refinements

_QUICK = 0.022  # seconds for the first picture after a move; it gets as coarse as that takes
_PATIENCE = 0.25  # seconds for which a first picture may go on after a move, or a drag would show nothing at all
_COARSEST = 16


class RenderRequest(NamedTuple):
    backend: Backend
    panes: list[Pane]
    size: tuple[int, int]


class Frame(NamedTuple):
    request: RenderRequest
    picture: np.ndarray
    stride: int  # between the pixels that were cast


def frames(request: RenderRequest, coarsest: int, cancel: threading.Event) -> Iterator[Frame]:
    """Ever sharper ones, of which the last has stride 1. Slices are quick, and come sharp at once."""
    if len(request.panes) == 1:
        look, camera, size, _ = request.panes[0]
        pictures = request.backend.pictures(look, camera, size, coarsest, cancel)
        for stride, picture in zip(refinements(coarsest), pictures, strict=False):
            yield Frame(request, picture, stride)
        return
    sheet = np.full((*request.size[::-1], 3), 40, np.uint8)
    for look, camera, size, (left, top) in request.panes:
        for picture in request.backend.pictures(look, camera, size, 1, cancel):
            place = sheet[top : top + size[1], left : left + size[0]]
            place[:] = picture[: place.shape[0], : place.shape[1]]
    if not cancel.is_set():
        yield Frame(request, sheet, 1)


class RenderThread:
    """Works on the latest request alone. `wake` is called from its thread whenever there is something to `take`."""

    def __init__(self, wake: Callable[[], None], context: contextlib.AbstractContextManager[Any]) -> None:
        """The thread runs inside `context`."""
        self._wake, self._context, self._changed = wake, context, threading.Condition()
        self._waiting: RenderRequest | None = None
        self._result: Frame | Exception | None = None
        self._cancel, self._spared_until, self._closed = threading.Event(), 0.0, False
        self._strides: dict[Backend, int] = {}
        self._was_slow = False
        self._thread = threading.Thread(target=self._work, name="voxkit-render", daemon=True)
        self._thread.start()

    def ask(self, request: RenderRequest) -> None:
        """Drop the picture under way for this one."""
        with self._changed:
            self._waiting = request
            self._changed.notify()
        self._drop_stale()

    def take(self) -> Frame | None:
        """The latest frame, once. What went wrong in drawing is raised here."""
        self._drop_stale()
        with self._changed:
            result, self._result = self._result, None
        if isinstance(result, Exception):
            raise result
        return result

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._cancel.set()
            self._changed.notify()
        self._thread.join()

    def _drop_stale(self) -> None:
        with self._changed:
            if self._waiting and time.perf_counter() >= self._spared_until:
                self._cancel.set()

    def _work(self) -> None:
        before: RenderRequest | None = None
        with self._context:
            while request := self._next():
                moved = (
                    before is not None
                    and before.backend is request.backend
                    and before.panes[0].look == request.panes[0].look
                )
                try:
                    self._render(request, moved)
                except Exception as error:
                    self._deliver(error)
                before = request

    def _next(self) -> RenderRequest | None:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._closed)
            request, self._waiting = self._waiting, None
            self._cancel, self._spared_until = threading.Event(), time.perf_counter() + _PATIENCE
            return None if self._closed else request

    def _render(self, request: RenderRequest, moved: bool) -> None:
        """Only where just the camera has `moved` does the time tell of the next: a new look may have to be loaded."""
        coarsest, started = self._strides.get(request.backend, 8), time.perf_counter()
        for frame in frames(request, coarsest, self._cancel):
            if moved and len(request.panes) == 1:
                self._adapt(request.backend, frame.stride, frame.stride == coarsest, time.perf_counter() - started)
            self._deliver(frame)
            started = time.perf_counter()

    def _adapt(self, backend: Backend, stride: int, first: bool, seconds: float) -> None:
        """A later picture would take up to a third longer as the first. One slow picture may be chance."""
        if not first:
            if seconds * 4 / 3 <= _QUICK:
                self._strides[backend] = max(stride, backend.coarse)
        elif seconds > _QUICK and self._was_slow:
            self._strides[backend], self._was_slow = min(2 * stride, _COARSEST), False
        else:
            self._was_slow = seconds > _QUICK

    def _deliver(self, result: Frame | Exception) -> None:
        with self._changed:
            self._result, self._spared_until = result, 0.0
        self._drop_stale()
        self._wake()
