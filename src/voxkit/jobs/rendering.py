"""Rendering pictures and fly-arounds."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from voxkit.destination import staged
from voxkit.errors import UsageError, require_choice
from voxkit.formats.movie import check_movie, write_movie
from voxkit.jobs.opening import PathLike, opened
from voxkit.jobs.opening import open as open_volume
from voxkit.raycast.camera import Camera, orbit_camera
from voxkit.raycast.caster import Caster
from voxkit.raycast.look import Transfer
from voxkit.sizes import parse_memory
from voxkit.tasks import tracked
from voxkit.volume import Volume

MODES = ("composite", "maximum")
LARGEST_SIDE = 16384


class Renderer:
    """Casts rays through a volume on the CPU, decoding only the cubes that they meet.

    `transfer` is rows of (value, red, green, blue, opacity), by default chosen from the data. `step` and opacity are
    per smallest voxel edge. `memory` bounds the cache of decoded cubes, in bytes or as text such as "2GB".
    """

    def __init__(
        self,
        volume: Any,
        *,
        mode: str = "composite",
        interpolation: str = "linear",
        step: float = 1.0,
        transfer: Transfer | None = None,
        memory: int | str = "1GB",
        workers: int | None = None,
    ) -> None:
        require_choice("mode", mode, MODES)
        require_choice("interpolation", interpolation, ("linear",))
        if not (math.isfinite(step) and step >= 0.01):
            raise UsageError(f"step cannot be {step}; give 0.01 or more, in voxel edges")
        self._source = open_volume(volume)._source
        self._caster = Caster(self._source, mode, step, transfer, parse_memory(memory), workers)

    def render(self, camera: Camera | None = None, size: tuple[int, int] = (512, 512)) -> np.ndarray:
        """A (height, width, 3) uint8 picture. `size` is (width, height). Without a camera it shows the whole volume."""
        _check_size(size)
        return self._caster.cast(camera or self._orbit_camera(0, size), *size)

    def _orbit_camera(self, azimuth: float, size: tuple[int, int]) -> Camera:
        return orbit_camera(self._caster.extent, self._source.meta.affine, azimuth, size[0] / size[1])


def render_file(
    source: Any, dest: PathLike, orbit: int, size: tuple[int, int], fps: float, overwrite: bool, **look: Any
) -> None:
    """Render `orbit` frames of one turn around the volume; the frame after the last would be the first."""
    _check_size(size)
    check_movie(Path(dest), orbit, size)
    with opened(source) as volume, staged(Path(dest), overwrite, volume.files) as fresh:
        renderer = Renderer(Volume(volume), **look)
        frames = (renderer.render(renderer._orbit_camera(360 * n / orbit, size), size) for n in range(orbit))
        write_movie(fresh, tracked(frames, "Rendering", orbit), orbit, size, fps)


def _check_size(size: tuple[int, int]) -> None:
    if len(size) != 2 or not all(isinstance(side, int | np.integer) and 1 <= side <= LARGEST_SIDE for side in size):
        raise UsageError(f"size cannot be {size}; give a width and a height from 1 to {LARGEST_SIDE}")
