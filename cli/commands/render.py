import re
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from voxkit.cli.console import working
from voxkit.cli.options import Overwrite, Quiet, Src, Workers
from voxkit.cli.reading import Axes, Spacing, open_volume
from voxkit.errors import UsageError


def command(
    source: Src,
    dest: Annotated[Path, Argument(metavar="DST", help="NAME.mp4, NAME.png, or a folder for numbered PNGs.")],
    orbit: Annotated[int | None, Option(min=1, metavar="FRAMES", help="Fly once around the volume.")] = None,
    size: Annotated[str, Option(metavar="WxH", help="In pixels.")] = "768x768",
    mode: Annotated[str, Option(metavar="M", help="composite or maximum.")] = "composite",
    interpolation: Annotated[str, Option(metavar="I", help="linear.")] = "linear",
    step: Annotated[float, Option(help="Between samples, in smallest voxel edges.")] = 1.0,
    fps: Annotated[float, Option(min=0.1, max=240, help="Frames a second.")] = 24,
    memory: Annotated[str, Option(metavar="SIZE", help="For the cache of decoded cubes.")] = "1GB",
    axes: Axes = None,
    spacing: Spacing = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Render a picture or a fly-around, with no display."""
    from voxkit.jobs.rendering import render_file

    sides = re.fullmatch(r"(\d+)[xX×](\d+)", size)
    if not sides:
        raise UsageError(f"--size cannot be {size!r}; give width and height as in 1280x720")
    frames = orbit or (72 if dest.suffix.lower() == ".mp4" else 1)
    look = {"mode": mode, "interpolation": interpolation, "step": step, "memory": memory, "workers": workers}
    with working(quiet), open_volume(source, axes, spacing) as volume:
        render_file(volume, dest, frames, (int(sides[1]), int(sides[2])), fps, overwrite, **look)
    if not quiet:
        print(f"Wrote {dest}" + (f" ({frames} frames)" if frames > 1 else ""))
