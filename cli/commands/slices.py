from typing import Annotated

from typer import Argument

import voxkit
from voxkit.cli.console import working
from voxkit.cli.flags import Keywords, with_flags
from voxkit.cli.options import Quiet, Src
from voxkit.cli.reading import open_volume
from voxkit.formats.common.read_options import ReadKeywords


@with_flags(options=voxkit.slices, reading=ReadKeywords)
def command(
    source: Src,
    dest: Annotated[
        str, Argument(metavar="DST", help="A .png, .tif or .jpg; for a movie an .mp4, a .gif or a folder.")
    ],
    *,
    options: Keywords,
    reading: Keywords,
    quiet: Quiet = False,
) -> None:
    """Draw three planes through a point, a montage, or a movie through the stack."""
    with working(quiet), open_volume(source, reading) as volume:
        done = voxkit.slices(volume, dest, **options)
    if not quiet:
        print(f"Wrote {dest} ({f'{done.frames} frames, ' * (done.frames > 1)}{done.size[0]}x{done.size[1]})")
