from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import voxkit
from voxkit.cli.console import working
from voxkit.cli.groups import with_groups
from voxkit.cli.options import Overwrite, Quiet, Resume, Scheduler, Src, Workers, flag
from voxkit.cli.picturing import Picturing
from voxkit.cli.reading import Reading


@with_groups
def command(
    source: Src,
    dest: Annotated[str, Argument(metavar="DST", help="A .mp4, .gif, .png, .tif or .jpg, or a folder for frames.")],
    *,
    orbit: Annotated[int | None, flag("FRAMES", "Fly once around the volume.  [default: 120 for a movie]")] = None,
    scene: Annotated[Path | None, flag("FILE", "A look and keyframes, in TOML or JSON. Flags override it.")] = None,
    play: Annotated[bool | None, Option("--play", help="Go through all time points.")] = None,
    frames: Annotated[int | None, flag("N", "The length, if not that of the orbit, keyframes or time points.")] = None,
    fps: Annotated[float | None, flag("N", "Frames a second.  [default: 24]")] = None,
    frame_format: Annotated[str | None, flag("F", "For a folder: png (default) or tif.")] = None,
    picturing: Picturing,
    reading: Reading,
    workers: Workers = None,
    memory: Annotated[str | None, flag("SIZE", "For the cache of decoded cubes.  [default: 1GB]")] = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Render a picture or a fly-around, with no display."""
    options = picturing.options()
    with working(quiet), reading.open(source) as volume:
        done = voxkit.render(
            volume,
            dest,
            orbit=orbit,
            scene=scene,
            play=play,
            frames=frames,
            fps=fps,
            frame_format=frame_format,
            workers=workers,
            memory=memory,
            scheduler=scheduler,
            resume=resume,
            overwrite=overwrite,
            **options,
        )
        placed = bool(volume.units) or volume.affine is not None
        unmeasured = "z" in volume.axes and not placed and set(volume.spacing.values()) == {1}
    if not quiet:
        facts = [f"{done.frames} frames"] * (done.frames > 1) + ["{}x{}".format(*done.size)]
        print(f"Wrote {dest} ({', '.join(facts + [f'preset {done.preset}'] * bool(done.preset))})")
        if unmeasured and reading.spacing is None:
            print("The source gives no voxel size. If the picture looks flattened, give one, as in --spacing 4,1,1.")
        if any(done.levels) and picturing.level is None:
            used = " and ".join(map(str, done.levels))
            print(f"Used the coarser level {used}, as finer voxels are smaller than a pixel; --level 0 prevents that.")
        print(f"Cube cache: {done.cache.hits} hits, {done.cache.misses} misses, {done.cache.evictions} evictions")
