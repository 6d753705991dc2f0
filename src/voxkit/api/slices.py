"""`voxkit.slices`."""

import os
from typing import Annotated, Literal, Unpack

from voxkit.api.render import Rendered
from voxkit.core.arguments import PathLike, SourceLike
from voxkit.core.options import Option, declarations, known_keys, public
from voxkit.core.results import CacheStats
from voxkit.output.options import Overwrite
from voxkit.rendering.scene.scene import Scene, SliceOptions
from voxkit.runtime.options import CACHE_MEMORY, CacheMemory, Workers


@public
def slices(
    source: SourceLike,
    dest: PathLike,
    *,
    scene: Annotated[
        Scene | PathLike | None,
        Option("A scene, its file, or a picture that carries one. Other options override it.", metavar="FILE"),
    ] = None,
    frame_format: Annotated[Literal["png", "tif"] | None, Option("For a folder of frames.", unset="png")] = None,
    workers: Workers = None,
    memory: CacheMemory = None,
    overwrite: Overwrite = False,
    **options: Unpack[SliceOptions],
) -> Rendered:
    """Draw three planes through a point, a montage, or a movie through the stack.

    Parameters
    ----------
    source : path, Volume or array
        Anything that `open` takes.
    dest : path
        A picture (.png, .tif, .jpg), or a movie (.mp4, .gif, or with no suffix a folder of frames).

    Returns
    -------
    Rendered
        The number and size of the frames.

    Examples
    --------
    >>> cells = voxkit.datasets.cells((16, 48, 48))
    >>> voxkit.slices(cells, "planes.png", scale_bar=True, size=(300, 120)).size
    (300, 120)
    >>> voxkit.slices(cells, "stack.gif", size=100).frames
    16
    """
    from voxkit.api.layers import opened_layers
    from voxkit.api.open import opened
    from voxkit.core.location import local
    from voxkit.formats.movie import MOVIES, check_movie
    from voxkit.output.staging import staged
    from voxkit.rendering.frames import write_frames
    from voxkit.rendering.prepare.volume import PreparedVolume
    from voxkit.rendering.scene.embedding import PICTURES
    from voxkit.rendering.scene.scene_file import make_scene
    from voxkit.rendering.slice_figure import SliceFigure
    from voxkit.rendering.timeline import locating_mistakes
    from voxkit.runtime.budget import budget
    from voxkit.runtime.progress import tracked

    given = known_keys(options, "", declarations(SliceOptions))
    path, plan = local(dest), make_scene(scene, given, SliceOptions)
    plan, remade = (
        plan._replace(orbit=None),
        isinstance(scene, str | os.PathLike) and local(scene).suffix.lower() in PICTURES,
    )
    with (
        budget(workers, memory or CACHE_MEMORY),
        opened(source) as volume,
        opened_layers(volume, plan.layers) as layers,
    ):
        prepared = PreparedVolume(volume, layers)
        with locating_mistakes(prepared, plan, scene):
            figure = SliceFigure(prepared, plan, path.suffix.lower() in ("", *MOVIES))
        count, sized = figure.timeline.length, remade or "size" in given or plan.size != Scene().size
        size = plan.size if sized else figure.fitting_size()
        size = check_movie(path, count, size, plan.look.background == "transparent", frame_format)
        with staged(path, overwrite, prepared.locations) as stage:
            write_frames(
                stage,
                path,
                plan._replace(size=size),
                count,
                frame_format,
                lambda numbers: (figure.frame(n, size) for n in tracked(numbers, "Drawing", len(numbers))),
            )
        preset = prepared.resolve(plan.look).look.preset
    return Rendered(count, size, preset, tuple(sorted(figure.backend.levels)), CacheStats())
