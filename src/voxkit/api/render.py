"""`voxkit.render`."""

import dataclasses
from typing import Annotated, Literal, Unpack

from voxkit.core.arguments import PathLike, SourceLike
from voxkit.core.errors import UsageError, option, warn
from voxkit.core.options import Option, public
from voxkit.core.results import CacheStats
from voxkit.output.options import Overwrite, Resume
from voxkit.rendering.scene.scene import RenderOptions, Scene, frame_count
from voxkit.runtime.options import CACHE_MEMORY, CacheMemory, Scheduler, Workers

_DEFAULT_ORBIT = 120  # frames of a movie for which nothing else says what moves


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


@public
def render(
    source: SourceLike,
    dest: PathLike,
    *,
    scene: Annotated[
        Scene | PathLike | None,
        Option(
            "A scene, its TOML or JSON file, or a picture that carries one. Other options override it.", metavar="FILE"
        ),
    ] = None,
    frame_format: Annotated[Literal["png", "tif"] | None, Option("For a folder of frames.", unset="png")] = None,
    workers: Workers = None,
    memory: CacheMemory = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    **options: Unpack[RenderOptions],
) -> Rendered:
    """Render a picture or a fly-around, with no display.

    With a `scheduler`, workers render the frames, each with a cache of `memory`. Only a folder can be resumed.

    Parameters
    ----------
    source : path, Volume or array
        Anything that `open` takes.
    dest : path
        A picture (.png, .tif, .jpg), a movie (.mp4, .gif, .tif), or with no suffix a folder of frames.

    Returns
    -------
    Rendered
        The number and size of the frames, and what was chosen for them.

    Examples
    --------
    >>> cells = voxkit.datasets.cells((16, 48, 48))
    >>> done = voxkit.render(cells, "orbit.gif", orbit=4, mode="maximum", size=200)
    >>> done.frames, done.size
    (4, (200, 200))
    """
    from voxkit.api.layers import opened_layers
    from voxkit.api.open import opened
    from voxkit.core.location import local
    from voxkit.formats.movie import MOVIES, check_movie
    from voxkit.output.fingerprint import fingerprint
    from voxkit.output.staging import staged
    from voxkit.rendering.frames import FramePool
    from voxkit.rendering.prepare.volume import PreparedVolume
    from voxkit.rendering.scene.scene_file import make_scene
    from voxkit.rendering.timeline import Timeline, locating_mistakes
    from voxkit.runtime.budget import budget

    path, plan = local(dest), make_scene(scene, options)
    if path.suffix.lower() in MOVIES and not (plan.frames or plan.orbit or plan.keyframes or plan.play):
        plan = plan._replace(orbit=_DEFAULT_ORBIT)
    if resume and path.suffix:
        raise UsageError(f"{path} is one file, which cannot be resumed; leave out {option('resume')}, or name a folder")
    with (
        budget(workers, memory or CACHE_MEMORY, scheduler),
        opened(source) as volume,
        opened_layers(volume, plan.layers) as layers,
    ):
        count = frame_count(plan, volume.shape[0])
        size = check_movie(path, count, plan.size, plan.look.background == "transparent", frame_format)
        others = [None if path.suffix else fingerprint(inner, None, resume) for inner, _ in layers]
        asked = (plan, frame_format or "png", *others)
        job = None if path.suffix or None in others else fingerprint(volume, asked, resume)
        prepared = PreparedVolume(volume, layers)
        with staged(path, overwrite, prepared.locations, job, resume) as stage:
            with locating_mistakes(prepared, plan, scene):
                timeline = Timeline(prepared, plan._replace(size=size))
            pool = FramePool(volume, layers, timeline)
            pool.write(stage, path, frame_format)
        if pool.only_background:
            warn(f"nothing of {volume.name} shows in {path}; check the range or preset, the cuts and the camera")
    preset = prepared.resolve(timeline.look(0)).look.preset
    return Rendered(count, size, preset, tuple(sorted(pool.levels)), pool.cache)
