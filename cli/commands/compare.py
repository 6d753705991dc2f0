import dataclasses
import json
import math
from pathlib import Path
from typing import Annotated

from typer import Option

import voxkit
from voxkit.cli.console import note, working
from voxkit.cli.groups import with_groups
from voxkit.cli.options import Quiet, Src
from voxkit.cli.reading import Reading
from voxkit.core.errors import UsageError

_CODECS = "The codecs to try. The slice coders of compress work too, but are slow."
_HEADER = ("codec", "asked", "bits/voxel", "ratio", "PSNR dB", "largest error", "encode Mvoxel/s", "decode Mvoxel/s")


@with_groups
def command(
    source: Src,
    codec: Annotated[str, Option(metavar="NAMES", help=_CODECS)] = "auto,predict,bwt,wavelet,dct",
    bpv: Annotated[str, Option(metavar="X,Y", help="The lossy rates to try.")] = "0.1,0.25,0.5,1",
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="The curves and crops: PNG, PDF or SVG.  [default: NAME-compare.png]")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON, for scripts.")] = False,
    *,
    reading: Reading,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the plot if it exists.")] = False,
    quiet: Quiet = False,
) -> None:
    """Try the codecs on a sample of a stack, and plot the results."""
    try:
        rates = [float(part) for part in bpv.split(",")]
    except ValueError:
        raise UsageError(f"--bpv cannot be {bpv!r}; give numbers as in 0.25,0.5") from None
    plot = plot or Path(f"{Path(source).resolve().name.split('.')[0]}-compare.png")
    with working(quiet), reading.open(source) as volume:
        trials = voxkit.compare(volume, codec=codec, bpv=rates, plot=plot, overwrite=overwrite)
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
