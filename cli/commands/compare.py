import dataclasses
import json
import math
from pathlib import Path

import voxkit
from voxkit.cli.console import note, working
from voxkit.cli.flags import Keywords, with_flags
from voxkit.cli.options import Json, Quiet, Src
from voxkit.cli.reading import open_volume
from voxkit.formats.common.read_options import ReadKeywords

_HEADER = ("codec", "asked", "bits/voxel", "ratio", "PSNR dB", "largest error", "encode Mvoxel/s", "decode Mvoxel/s")


@with_flags(options=voxkit.compare, reading=ReadKeywords)
def command(source: Src, *, options: Keywords, reading: Keywords, as_json: Json = False, quiet: Quiet = False) -> None:
    """Try the codecs on a sample of a stack, and plot the results.

    Without --plot, the picture is NAME-compare.png.
    """
    plot = options.setdefault("plot", f"{Path(source).resolve().name.split('.')[0]}-compare.png")
    with working(quiet), open_volume(source, reading) as volume:
        trials = voxkit.compare(volume, **options)
    if as_json:
        rows = [{**dataclasses.asdict(t), "psnr": t.psnr if math.isfinite(t.psnr) else None} for t in trials]
        print(json.dumps(rows, indent=2))
    else:
        _print_table([_HEADER, *map(_cells, trials)])
    if not quiet:
        note(f"Wrote {plot}")


def _cells(trial: "voxkit.Trial") -> tuple[str, ...]:
    sizes = (
        "lossless" if trial.bpv is None else f"{trial.bpv:g} bpv",
        f"{trial.bits_per_voxel:.3f}",
        f"{trial.ratio:.1f}",
    )
    errors = f"{trial.psnr:.2f}" if trial.largest_error else "exact", f"{trial.largest_error:.5g}"
    return trial.codec, *sizes, *errors, f"{trial.encode_speed:.1f}", f"{trial.decode_speed:.1f}"


def _print_table(rows: list[tuple[str, ...]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *cells in rows:
        print(name.ljust(widths[0]), *(cell.rjust(n) for cell, n in zip(cells, widths[1:], strict=True)), sep="  ")
