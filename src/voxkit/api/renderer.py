"""`voxkit.Renderer`."""

import contextlib
import dataclasses
import threading
import weakref
from collections.abc import Iterator
from typing import Unpack

import numpy as np

from voxkit.api.layers import opened_layers
from voxkit.api.open import opened
from voxkit.core.arguments import SourceLike
from voxkit.core.checks import refuse
from voxkit.core.options import declarations, known_keys, public
from voxkit.core.results import CacheStats
from voxkit.rendering.cpu.backend import CpuBackend
from voxkit.rendering.prepare.volume import PreparedVolume
from voxkit.rendering.room import framed_camera
from voxkit.rendering.scene.camera import Camera, CameraOptions, View
from voxkit.rendering.scene.layer import LayersOption, OverlayOptions, with_overlays
from voxkit.rendering.scene.look import Look, LookOptions
from voxkit.rendering.scene.scene import Scene, Size, checked_size
from voxkit.runtime.budget import budget
from voxkit.runtime.options import CACHE_MEMORY, CacheMemory, Workers


class RendererOptions(LookOptions, OverlayOptions, LayersOption, total=False):
    """A look, and layers, which stay for the renderer's life."""


@public
class Renderer:
    """Casts rays through a volume on the CPU, decoding only the cubes that they meet, and gives pictures as arrays.

    It takes the options of `Look`. With a `transfer` function, `step` is 1 and `shading` off unless you say otherwise.
    Without one, all three are chosen from the data.

    Parameters
    ----------
    volume : path, Volume or array
        Anything that `open` takes.

    Examples
    --------
    >>> renderer = voxkit.Renderer(voxkit.datasets.cells((16, 48, 48)), mode="maximum")
    >>> renderer.render(renderer.camera(azimuth=90), size=(64, 48)).shape
    (48, 64, 3)
    """

    def __init__(
        self,
        volume: SourceLike,
        *,
        workers: Workers = None,
        memory: CacheMemory = None,
        **look: Unpack[RendererOptions],
    ) -> None:
        files = contextlib.ExitStack()
        weakref.finalize(self, files.close)
        given = known_keys(look, "", declarations(RendererOptions))
        layers = with_overlays(Scene(layers=given.get("layers", ())).layers, given)
        with budget(workers, memory or CACHE_MEMORY):
            source = files.enter_context(opened(volume))
            self._prepared = PreparedVolume(source, files.enter_context(opened_layers(source, layers)))
        self._look, self._backend = Look(), CpuBackend(self._prepared)
        self.update(**{name: value for name, value in given.items() if name in declarations(LookOptions)})

    def update(self, **look: Unpack[LookOptions]) -> None:
        """Change the look of the pictures to come. Decoded cubes are kept where they still serve.

        Parameters
        ----------
        **look
            Options of `Look`. The others stay as they are.

        Examples
        --------
        >>> renderer = voxkit.Renderer(voxkit.datasets.cells((16, 48, 48)))
        >>> renderer.update(background="transparent")
        >>> renderer.render(size=32).shape
        (32, 32, 4)
        """
        changed = self._look.replace(**look)
        self._prepared.resolve_layers(changed)
        self._look = changed

    @public
    def camera(self, *, size: Size = (512, 512), **view: Unpack[CameraOptions]) -> Camera:
        """A camera that frames the volume's content, upright.

        Parameters
        ----------
        size : int or tuple of int, default (512, 512)
            The picture's width and height.

        Returns
        -------
        Camera

        Examples
        --------
        >>> voxkit.Renderer(voxkit.datasets.cells((16, 48, 48))).camera(elevation=60, fov=20).fov
        20.0
        """
        given = known_keys(view, "", declarations(CameraOptions))
        return framed_camera(self._prepared, View(**given), self._look, checked_size("size", size))

    def render(self, camera: Camera | None = None, size: Size = (512, 512)) -> np.ndarray:
        """One picture.

        Parameters
        ----------
        camera : Camera, optional
            Without one, the picture is framed on the content.
        size : int or tuple of int, default (512, 512)
            Width and height. One number gives a square.

        Returns
        -------
        numpy.ndarray
            (height, width, 3) of uint8, with alpha as a fourth part if the background is "transparent".

        Examples
        --------
        >>> voxkit.Renderer(voxkit.datasets.cells((16, 48, 48))).render(size=200).shape
        (200, 200, 3)
        """
        return self._backend.picture(self._look, *self._checked(camera, size))

    def progressive(
        self, camera: Camera | None = None, size: Size = (512, 512), *, cancel: threading.Event | None = None
    ) -> Iterator[np.ndarray]:
        """Three ever finer pictures, from 1/16, 1/4 and all of the rays. No ray is cast twice.

        Parameters
        ----------
        camera : Camera, optional
            Without one, the pictures are framed on the content.
        size : int or tuple of int, default (512, 512)
            Width and height.
        cancel : threading.Event, optional
            Setting it, from any thread, ends the pictures in the middle of one.

        Returns
        -------
        iterator of numpy.ndarray
            The last picture is that of `render`.

        Examples
        --------
        >>> len(list(voxkit.Renderer(voxkit.datasets.cells((16, 48, 48))).progressive(size=64)))
        3
        """
        yield from self._backend.pictures(self._look, *self._checked(camera, size), 4, cancel or threading.Event())

    def _checked(self, camera: Camera | None, size: Size) -> tuple[Camera, tuple[int, int]]:
        size = checked_size("size", size, self._look.supersample)
        if camera is not None and not isinstance(camera, Camera):
            refuse("camera", camera, "give a voxkit.Camera, or None to frame the content")
        return camera or self.camera(size=size), size

    @property
    def cache(self) -> CacheStats:
        """The cache's `hits`, `misses` and `evictions` so far, in 32³ cubes, and the most `bytes` that it holds."""
        return dataclasses.replace(self._backend.caster.stats)

    @property
    def level(self) -> int:
        """The pyramid level or reduction of the last picture. 0 is the full resolution."""
        return self._backend.level
