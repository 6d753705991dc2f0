"""`voxkit.Renderer`."""

import contextlib
import dataclasses
import threading
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from voxkit.api.open import opened
from voxkit.api.render import _prepared
from voxkit.rendering.cpu.cache import CacheStats
from voxkit.rendering.scene.camera import Camera, View
from voxkit.rendering.scene.checks import refuse
from voxkit.rendering.scene.look import Look
from voxkit.rendering.scene.scene import checked_size, known_fields


class Renderer:
    """Casts rays through a volume on the CPU, decoding only the cubes that they meet.

    `volume` is a `Volume`, a path or an array. `mode` is "composite", "maximum", "mean", "opacity" or "isosurface";
    `interpolation` is "nearest", "linear", "cosine" or "cubic". `transfer` is rows of (value, red, green, blue,
    opacity). With it, `step` is 1 and `shading` off unless you say otherwise; without it, all three are chosen from the
    data. `step` and opacity are per smallest voxel edge. `memory` bounds the cache of decoded cubes, in bytes or as
    text such as "2GB"; by default it is 1 GB.

    `look` takes the other look options of `voxkit render`, under the same names: preset, color, colormap, range,
    opacity, threshold, channels, translucency, smoothing, normalize, jitter, supersample, level, time, cut, crop,
    background, scale_bar and box.
    """

    def __init__(
        self,
        volume: Any,
        *,
        mode: str = "composite",
        interpolation: str = "linear",
        step: float | None = None,
        shading: bool | None = None,
        transfer: Any = None,
        workers: int | None = None,
        memory: int | str | None = None,
        **look: Any,
    ) -> None:
        files = contextlib.ExitStack()
        weakref.finalize(self, files.close)
        source = files.enter_context(opened(volume))
        self._look, self._prepared = Look(), _prepared(source, memory, workers)
        self.update(mode=mode, interpolation=interpolation, step=step, shading=shading, transfer=transfer, **look)

    def update(self, **look: Any) -> None:
        """Change look options for the pictures to come. Decoded cubes are kept where they still serve."""
        known_fields(look, "", Look)
        changed = dataclasses.replace(self._look, **look)
        self._prepared.resolve(changed)
        self._look = changed

    def camera(
        self,
        *,
        azimuth: float | None = None,
        elevation: float | None = None,
        zoom: float = 1.0,
        position: Sequence[float] | None = None,
        target: Sequence[float] | None = None,
        up: Sequence[float] | str | None = None,
        fov: float = 30.0,
        orthographic: bool = False,
        size: tuple[int, int] = (512, 512),
    ) -> Camera:
        """A camera that frames the volume's content, upright, in a picture of this `size`.

        `azimuth` is in degrees from the front (30 by default) and `elevation` in degrees above the horizon (15, or 45
        for a flat slab); a `position` takes their place. `target` is the content's centre by default.
        """
        view = View(azimuth, elevation, zoom, position, target, up, fov, orthographic)
        return self._prepared.camera(view, self._look, checked_size("size", size))

    def render(self, camera: Camera | None = None, size: tuple[int, int] = (512, 512)) -> np.ndarray:
        """A (height, width, 3) uint8 picture, with alpha as a fourth part if the background is "transparent".

        `size` is (width, height). Without a camera the picture is framed on the content.
        """
        return self._prepared.picture(self._look, *self._shot(camera, size))

    def progressive(
        self, camera: Camera | None = None, size: tuple[int, int] = (512, 512), *, cancel: threading.Event | None = None
    ) -> Iterator[np.ndarray]:
        """Three ever finer pictures, from 1/16, 1/4 and all of the rays. No ray is cast twice.

        The last is that of `render`. Setting `cancel`, from any thread, ends the pictures in the middle of one.
        """
        yield from self._prepared.pictures(self._look, *self._shot(camera, size), 4, cancel or threading.Event())

    def _shot(self, camera: Camera | None, size: tuple[int, int]) -> tuple[Camera, tuple[int, int]]:
        size = checked_size("size", size, self._look.supersample)
        if camera is not None and not isinstance(camera, Camera):
            refuse("camera", camera, "give a voxkit.Camera, or None to frame the content")
        return camera or self.camera(size=size), size

    @property
    def cache(self) -> CacheStats:
        """The cache's `hits`, `misses` and `evictions` so far, in 32³ cubes, and the most `bytes` that it holds."""
        return dataclasses.replace(self._prepared.caster.stats)

    @property
    def level(self) -> int:
        """The pyramid level or reduction of the last picture. 0 is the full resolution."""
        return self._prepared.level
