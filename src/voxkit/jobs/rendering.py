"""Rendering pictures and fly-arounds."""

import dataclasses
import threading
import weakref
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from voxkit.destination import staged
from voxkit.errors import UsageError
from voxkit.formats.movie import MOVIES, check_movie
from voxkit.jobs.filming import Crew
from voxkit.jobs.fingerprints import fingerprint
from voxkit.jobs.opening import open as open_volume
from voxkit.jobs.opening import opened
from voxkit.places import PathLike, local
from voxkit.raycast.animation import Film
from voxkit.raycast.cache import CacheStats
from voxkit.raycast.camera import Camera, View
from voxkit.raycast.look import Look
from voxkit.raycast.scene import Scene, changed_view, known_fields, read_scene
from voxkit.raycast.studio import Studio, checked_size
from voxkit.raycast.values import naming, refuse
from voxkit.resources import granted
from voxkit.sizes import parse_memory
from voxkit.tasks import worker_count
from voxkit.volume import Source, Volume

DEFAULT_ORBIT = 120  # frames of a movie for which nothing else says what moves


def _studio(source: Source, memory: int | str, workers: int | None) -> Studio:
    return Studio(source, parse_memory(memory), worker_count(workers))


class Renderer:
    """Casts rays through a volume on the CPU, decoding only the cubes that they meet.

    `volume` is a `Volume`, a path or an array. `mode` is "composite", "maximum", "mean", "opacity" or "isosurface";
    `interpolation` is "nearest", "linear", "cosine" or "cubic". `transfer` is rows of (value, red, green, blue,
    opacity). With it, `step` is 1 and `shading` off unless you say otherwise; without it, all three are chosen from the
    data. `step` and opacity are per smallest voxel edge. `memory` bounds the cache of decoded cubes, in bytes or as
    text such as "2GB".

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
        memory: int | str = "1GB",
        workers: int | None = None,
        **look: Any,
    ) -> None:
        source = open_volume(volume)._source
        if not isinstance(volume, Volume):
            weakref.finalize(self, source.close)
        self._look, self._studio = Look(), _studio(source, memory, workers)
        self.update(mode=mode, interpolation=interpolation, step=step, shading=shading, transfer=transfer, **look)

    def update(self, **look: Any) -> None:
        """Change look options for the pictures to come. Decoded cubes are kept where they still serve."""
        known_fields(look, "", Look)
        changed = dataclasses.replace(self._look, **look)
        self._studio.style(changed)
        self._look = changed

    def camera(
        self,
        *,
        azimuth: float | None = None,
        elevation: float | None = None,
        zoom: float = 1.0,
        up: Sequence[float] | str | None = None,
        fov: float = 30.0,
        orthographic: bool = False,
        size: tuple[int, int] = (512, 512),
    ) -> Camera:
        """A camera that frames the volume's content, upright, in a picture of this `size`.

        `azimuth` is in degrees from the front (30 by default) and `elevation` in degrees above the horizon (15).
        """
        view = changed_view(View(azimuth, elevation, zoom, fov=fov, orthographic=orthographic), {"up": up})
        return self._studio.camera(view, self._look, checked_size("size", size))

    def render(self, camera: Camera | None = None, size: tuple[int, int] = (512, 512)) -> np.ndarray:
        """A (height, width, 3) uint8 picture, with alpha as a fourth part if the background is "transparent".

        `size` is (width, height). Without a camera the picture is framed on the content.
        """
        return self._studio.picture(self._look, *self._shot(camera, size))

    def progressive(
        self, camera: Camera | None = None, size: tuple[int, int] = (512, 512), *, cancel: threading.Event | None = None
    ) -> Iterator[np.ndarray]:
        """Three ever finer pictures, from 1/16, 1/4 and all of the rays. No ray is cast twice.

        The last is that of `render`. Setting `cancel`, from any thread, ends the pictures in the middle of one.
        """
        yield from self._studio.pictures(self._look, *self._shot(camera, size), 4, cancel or threading.Event())

    def _shot(self, camera: Camera | None, size: tuple[int, int]) -> tuple[Camera, tuple[int, int]]:
        size = checked_size("size", size, self._look.supersample)
        if camera is not None and not isinstance(camera, Camera):
            refuse("camera", camera, "give a voxkit.Camera, or None to frame the content")
        return camera or self.camera(size=size), size

    @property
    def cache(self) -> CacheStats:
        """The cache's `hits`, `misses` and `evictions` so far, in 32³ cubes, and the most `bytes` that it holds."""
        return dataclasses.replace(self._studio.caster.stats)

    @property
    def level(self) -> int:
        """The pyramid level or reduction of the last picture. 0 is the full resolution."""
        return self._studio.level


class Rendered(NamedTuple):
    """What `render` did."""

    frames: int
    size: tuple[int, int]
    preset: str | None  # None under a transfer function of the caller's
    levels: tuple[int, ...]  # of the pyramid
    cache: CacheStats


def make_scene(scene: PathLike | None, options: dict[str, Any]) -> Scene:
    """The scene of a file, or the default one, with `options` in place of its own values."""
    base = Scene() if scene is None else read_scene(Path(scene))
    given = known_fields(options, "", Look, View, Scene, but=("look", "camera", "keyframes"))
    look, view, rest = (
        {name: v for name, v in given.items() if name in kind.__dataclass_fields__} for kind in (Look, View, Scene)
    )
    if view and any(key.camera for key in base.keyframes):
        raise UsageError(f"{scene} has keyframes for the camera, so {next(iter(view))} would do nothing; leave it out")
    keyframes = tuple(
        dataclasses.replace(key, look={name: v for name, v in key.look.items() if name not in look})
        for key in base.keyframes
    )
    changed = dataclasses.replace(base.look, **look)
    return dataclasses.replace(base, look=changed, camera=changed_view(base.camera, view), keyframes=keyframes, **rest)


def render(
    source: Any,
    dest: PathLike,
    *,
    scene: PathLike | None = None,
    frame_format: str | None = None,
    memory: int | str = "1GB",
    workers: int | None = None,
    scheduler: Any = None,
    resume: bool = False,
    overwrite: bool = False,
    **options: Any,
) -> Rendered:
    """Render a path, `Volume` or array to a picture (.png, .tif, .jpg), a movie (.mp4, .gif) or a folder of frames.

    `options` are the flags of `voxkit render`: `orbit`, `frames`, `play`, `size` and `fps`, the camera's (`azimuth`,
    `elevation`, `zoom`, `position`, `target`, `up`, `fov`, `orthographic`) and the look's, as in `Renderer`. They take
    the place of what the TOML or JSON file `scene` says. The result has `frames`, `size`, the `preset` and pyramid
    `levels` that were used, and the `cache`'s counts.

    With a `scheduler`, as in `compress`, workers render the frames, each with a cache of `memory`. `resume` takes up
    the frames that an interrupted run into a folder left.
    """
    path, plan = local(dest), make_scene(scene, options)
    if path.suffix.lower() in MOVIES and not (plan.frames or plan.orbit or plan.keyframes or plan.play):
        plan = dataclasses.replace(plan, orbit=DEFAULT_ORBIT)
    if resume and path.suffix:
        raise UsageError(f"{path} is one file, which cannot be resumed; leave out resume, or render to a folder")
    with granted(workers, memory, scheduler), opened(source, workers) as volume:
        count = plan.length(volume.shape[0])
        size = check_movie(path, count, plan.size, plan.look.background == "transparent", frame_format)
        job = None if path.suffix else fingerprint(volume, (plan, frame_format or "png"), resume)
        with staged(path, overwrite, volume.places, job, resume) as stage:
            studio = _studio(volume, memory, workers)
            if scene is None:
                studio.style(plan.look)  # a flag that does not fit the volume is named as a flag, not as a key
            with naming("" if scene is None else f"{scene}: "):
                film = Film(studio, dataclasses.replace(plan, size=size))
            crew = Crew(volume, studio, film)
            crew.write(stage, frame_format)
    preset = studio.style(film.look(0)).look.preset
    return Rendered(count, size, preset, tuple(sorted(crew.levels)), crew.cache)
