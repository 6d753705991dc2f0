from typing import Annotated

from typer import Argument

import voxkit
from voxkit.cli.console import working
from voxkit.cli.flags import Keywords, with_flags
from voxkit.cli.options import Quiet, Src
from voxkit.cli.reading import open_volume
from voxkit.formats.common.read_options import ReadKeywords


@with_flags(options=voxkit.render, reading=ReadKeywords)
def command(
    source: Src,
    dest: Annotated[str, Argument(metavar="DST", help="A .mp4, .gif, .png, .tif or .jpg, or a folder for frames.")],
    *,
    options: Keywords,
    reading: Keywords,
    quiet: Quiet = False,
) -> None:
    """Render a picture or a fly-around, with no display."""
    from voxkit.api.layers import own_labels
    from voxkit.api.open import opened

    with working(quiet), open_volume(source, reading) as volume, opened(volume) as inner:
        unshown = [] if {"labels", "scene"} & options.keys() else list(own_labels(inner))
        done = voxkit.render(volume, dest, **options)
        placed = bool(volume.units) or volume.affine is not None
        unmeasured = "z" in volume.axes and not placed and set(volume.spacing.values()) == {1}
    if not quiet:
        facts = [f"{done.frames} frames"] * (done.frames > 1) + ["{}x{}".format(*done.size)]
        print(f"Wrote {dest} ({', '.join(facts + [f'preset {done.preset}'] * bool(done.preset))})")
        if unmeasured and "spacing" not in reading:
            print("The source gives no voxel size. If the picture looks flattened, give one, as in --spacing 4,1,1.")
        if unshown:
            print(f"It has the labels {', '.join(map(repr, unshown))}; --labels own shows them.")
        if any(done.levels) and "level" not in options:
            used = " and ".join(map(str, done.levels))
            print(f"Used the coarser level {used}, as finer voxels are smaller than a pixel; --level 0 prevents that.")
        print(f"Cube cache: {done.cache.hits} hits, {done.cache.misses} misses, {done.cache.evictions} evictions")
