import contextlib
import json
import sys
import time
from typing import Annotated

from typer import Argument

from voxkit.cli.console import working
from voxkit.cli.flags import Keywords, with_flags
from voxkit.cli.options import Json
from voxkit.cli.reading import open_volume
from voxkit.formats.common.read_options import ReadKeywords
from voxkit.server.serve import serve

_HINTS = """
To open {which}:
  Fiji          File > Import > HDF5/N5/Zarr/OME-NGFF..., and paste {old}
  napari        napari --plugin napari-ome-zarr {old}
  Neuroglancer  add a layer with the source zarr://{new}

Whoever has a URL and can reach this server can read {what}. Press Ctrl-C to stop."""


@with_flags(options=serve, reading=ReadKeywords)
def command(
    paths: Annotated[
        list[str], Argument(metavar="PATH...", help="Files, folders of slices, stores, their URLs, or archives.")
    ],
    *,
    options: Keywords,
    reading: Keywords,
    as_json: Json = False,
) -> None:
    """Show volumes as plain OME-Zarr over HTTP, for Fiji, napari and Neuroglancer."""
    with contextlib.ExitStack() as stack:
        with working(as_json):
            sources = [stack.enter_context(open_volume(path, reading)) if reading else path for path in paths]
            server = stack.enter_context(serve(*sources, **options))
        volumes = list(zip(server._titles.values(), server.urls(), server.urls("0.4"), strict=True))
        if as_json:
            listed = [{"source": title, "0.5": new, "0.4": old} for title, new, old in volumes]
            print(json.dumps({"volumes": listed}))  # one line, as a script cannot wait for the end of the output
        else:
            for title, new, old in volumes:
                print(f"{title}\n  OME-Zarr 0.5  {new}\n  OME-Zarr 0.4  {old}")
            (_, new, old), several = volumes[0], len(volumes) > 1
            print(
                _HINTS.format(
                    which="the first" if several else "it", what="them all" if several else "it", new=new, old=old
                )
            )
        sys.stdout.flush()
        while True:
            time.sleep(60)
