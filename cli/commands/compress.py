import dataclasses
from typing import Annotated

from typer import Argument

import voxkit
from voxkit.cli.console import collecting_warnings, error_text, print_json, working
from voxkit.cli.flags import Keywords, with_flags
from voxkit.cli.options import Json, Quiet, Src
from voxkit.cli.reading_parts import open_unless_plate
from voxkit.core.byte_sizes import format_bytes
from voxkit.core.network import without_secrets
from voxkit.formats.common.read_options import ReadKeywords


@with_flags(options=voxkit.compress, reading=ReadKeywords)
def command(
    source: Src,
    dest: Annotated[str, Argument(metavar="DST", help="The store to write, NAME.ome.zarr or NAME.h5, or its URL.")],
    *,
    options: Keywords,
    reading: Keywords,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Compress a stack into a store.

    It is lossless unless a lossy option is given. With --bpv or --ratio, a SRC that is itself a progressive store is
    cut down to the smaller size without being encoded again. An OME-Zarr keeps its labels, and a plate stays a plate.
    A DST such as IMAGE.ome.zarr/labels/NAME attaches SRC to that image as labels.
    """
    with collecting_warnings() as warned, working(quiet), open_unless_plate(source, reading) as volume:
        done = voxkit.compress(volume, dest, **options)
        lossy_before = _was_lossy(volume)
    dest = without_secrets(dest)
    if as_json:
        facts = {"store": dest, **dataclasses.asdict(done), "bits_per_voxel": done.bits_per_voxel}
        print_json(facts | {"lossy_before": lossy_before, "warnings": warned})
    elif not quiet:
        shares = {"the raw voxels": done.raw_bytes, "the source": done.source_bytes}
        against = ", ".join(
            f"{done.stored_bytes / n:.1%} of {what} ({format_bytes(n)})" for what, n in shares.items() if n
        )
        print(f"{dest}: {format_bytes(done.stored_bytes)}, {done.bits_per_voxel:.3g} bits per voxel, {against}")
        if done.lossy:
            print(f"Lossy: {error_text(done.psnr, done.largest_error, done.error_estimated)}")
        if lossy_before and not done.error_estimated:
            print("Its source was lossy already, and the store is marked so.")


def _was_lossy(source: "voxkit.Volume | str") -> bool:
    from voxkit.api.parts import opened_parts

    with opened_parts(source, nested=isinstance(source, str)) as parts:
        for part in parts.volumes.values():
            with part.open() as volume:
                if "lossy" in volume.coding or "lossy" in volume.meta.extra:
                    return True
    return False
