from typing import Annotated

from typer import Argument

import voxkit
from voxkit.cli.console import working
from voxkit.cli.flags import Keywords, with_flags
from voxkit.cli.options import Quiet, Src
from voxkit.cli.reading import open_volume
from voxkit.core.network import without_secrets
from voxkit.formats.common.read_options import ReadKeywords


@with_flags(options=voxkit.clean, reading=ReadKeywords)
def command(
    source: Src,
    dest: Annotated[str, Argument(metavar="DST", help="A file, a folder or a store.")],
    *,
    options: Keywords,
    reading: Keywords,
    quiet: Quiet = False,
) -> None:
    """Repair hot, dead and missing pixels."""
    with working(quiet), open_volume(source, reading) as volume:
        done = voxkit.clean(volume, dest, **options)
    if not quiet:
        share = f"{done.repaired} of {done.voxels} voxels ({done.repaired / done.voxels:.4%})"
        kinds = f"{done.hot} hot, {done.dead} dead, {done.missing} missing"
        print(f"Wrote {without_secrets(dest)}: repaired {share}: {kinds}")
