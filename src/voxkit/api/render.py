"""Rendering pictures and fly-arounds."""

import dataclasses
from typing import Any

from voxkit.api.open import opened
from voxkit.compression.resume import fingerprint
from voxkit.core.byte_sizes import parse_memory
from voxkit.core.errors import UsageError, warn
from voxkit.core.location import PathLike, local
from voxkit.core.source import Source
from voxkit.formats.movie import MOVIES, check_movie
from voxkit.output.staging import staged
from voxkit.rendering.cpu.cache import CacheStats
from voxkit.rendering.frames import FramePool
from voxkit.rendering.prepare.volume import PreparedVolume
from voxkit.rendering.scene.scene_file import make_scene
from voxkit.rendering.timeline import Timeline, locating_mistakes
from voxkit.runtime.resources import budget
from voxkit.runtime.threads import worker_count

_DEFAULT_ORBIT = 120  # frames of a movie for which nothing else says what moves


def _prepared(source: Source, memory: int | str | None, workers: int | None) -> PreparedVolume:
    return PreparedVolume(source, parse_memory("1GB" if memory is None else memory), worker_count(workers))


@dataclasses.dataclass(frozen=True)
class Rendered:
    """What `render` wrote."""

    frames: int
    size: tuple[int, int]
    """(width, height), which an MP4 rounds up to even numbers."""
    preset: str | None
    """None under a transfer function of the caller's."""
    levels: tuple[int, ...]
    """Those of the pyramid that were used; 0 is the full resolution."""
    cache: CacheStats


def render(
    source: Any,
    dest: PathLike,
    *,
    scene: PathLike | None = None,
    frame_format: str | None = None,
    workers: int | None = None,
    memory: int | str | None = None,
    scheduler: Any = None,
    resume: bool = False,
    overwrite: bool = False,
    **options: Any,
) -> Rendered:
    """Render a path, `Volume` or array to a picture (.png, .tif, .jpg), a movie (.mp4, .gif) or a folder of frames.

    `options` are the flags of `voxkit render`: `orbit`, `frames`, `play`, `size` and `fps`, the camera's (`azimuth`,
    `elevation`, `zoom`, `position`, `target`, `up`, `fov`, `orthographic`) and the look's, as in `Renderer`. They take
    the place of what the TOML or JSON file `scene` says.

    `memory` bounds the cache, as in `Renderer`. With a `scheduler`, as in `compress`, workers render the frames, each
    with such a cache. `resume` takes up the frames that an interrupted run into a folder left.
    """
    path, plan = local(dest), make_scene(scene, options)
    if path.suffix.lower() in MOVIES and not (plan.frames or plan.orbit or plan.keyframes or plan.play):
        plan = dataclasses.replace(plan, orbit=_DEFAULT_ORBIT)
    if resume and path.suffix:
        raise UsageError(f"{path} is one file, which cannot be resumed; leave out resume, or render to a folder")
    with budget(workers, memory, scheduler), opened(source, workers) as volume:
        count = plan.length(volume.shape[0])
        size = check_movie(path, count, plan.size, plan.look.background == "transparent", frame_format)
        job = None if path.suffix else fingerprint(volume, (plan, frame_format or "png"), resume)
        with staged(path, overwrite, volume.locations, job, resume) as stage:
            prepared = _prepared(volume, memory, workers)
            with locating_mistakes(prepared, plan, scene):
                timeline = Timeline(prepared, dataclasses.replace(plan, size=size))
            pool = FramePool(volume, prepared, timeline)
            pool.write(stage, frame_format)
        if pool.only_background:
            warn(f"nothing of {volume.name} shows in {path}; check the range or preset, the cuts and the camera")
    preset = prepared.resolve(timeline.look(0)).look.preset
    return Rendered(count, size, preset, tuple(sorted(pool.levels)), pool.cache)
