from typing import Annotated

from typer import Argument, Option

import voxkit
from voxkit.cli.console import error_text, working
from voxkit.cli.groups import with_groups
from voxkit.cli.options import Memory, Overwrite, Quiet, Resume, Scheduler, Src, Workers
from voxkit.cli.reading import Reading
from voxkit.core.byte_sizes import format_bytes

_CODECS = (
    "auto; predict or bwt; wavelet or dct; zstd, to open without voxkit. "
    "To compare with: ezw, rohr, dwt-dct, fractal, fractal-dct or wfa."
)
_VARIANTS = (
    "For wavelet: cdf97, cdf53, haar, daubechies4, or four taps as 3:6:2:-1. For dct: dct, klt or hadamard. "
    "For ezw: two-ten, plain. For dwt-dct: drop-finest. For wfa: cosine, wavelet, still, sharp."
)


@with_groups
def command(
    source: Src,
    dest: Annotated[str, Argument(metavar="DST", help="The store to write, NAME.ome.zarr or NAME.h5, or its URL.")],
    codec: Annotated[str, Option(metavar="NAME", help=_CODECS)] = "auto",
    effort: Annotated[str, Option(metavar="LEVEL", help="fast, default or max.")] = "default",
    cube: Annotated[int, Option(metavar="EDGE", help="8, 16 or 32: the unit that decodes alone.")] = 32,
    bpv: Annotated[float | None, Option(metavar="X", help="Lossy: at most X bits per voxel.")] = None,
    ratio: Annotated[float | None, Option(metavar="X", help="Lossy: X times smaller than the raw voxels.")] = None,
    psnr: Annotated[float | None, Option(metavar="DB", help="Lossy: a PSNR of at least DB.")] = None,
    max_error: Annotated[float | None, Option(metavar="E", help="Lossy: no voxel changes by more than E.")] = None,
    noise_error: Annotated[
        float | None, Option(metavar="K", help="Lossy: no voxel changes by more than K deviations of its noise.")
    ] = None,
    variant: Annotated[str | None, Option(metavar="WORDS", help=_VARIANTS)] = None,
    color: Annotated[
        str, Option(metavar="NAME", help="Across channels: auto, none, klt, opponent, yuv or yiq.")
    ] = "auto",
    pyramid: Annotated[bool, Option("--pyramid", help="Add coarser levels, for viewers.")] = False,
    labels: Annotated[bool, Option("--labels", help="Coarser levels keep labels, unaveraged.")] = False,
    *,
    reading: Reading,
    workers: Workers = None,
    memory: Memory = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Compress a stack into a store.

    It is lossless unless a lossy option is given. With --bpv or --ratio, a SRC that is itself a progressive store is
    cut down to the smaller size without being encoded again.
    """
    with working(quiet), reading.open(source) as volume:
        done = voxkit.compress(
            volume,
            dest,
            codec=codec,
            effort=effort,
            cube=cube,
            bpv=bpv,
            ratio=ratio,
            psnr=psnr,
            max_error=max_error,
            noise_error=noise_error,
            variant=variant,
            color=color,
            pyramid=pyramid,
            labels=labels,
            workers=workers,
            memory=memory,
            scheduler=scheduler,
            resume=resume,
            overwrite=overwrite,
        )
    if not quiet:
        shares = {"the raw voxels": done.raw_bytes, "the source": done.source_bytes}
        against = ", ".join(
            f"{done.stored_bytes / n:.1%} of {what} ({format_bytes(n)})" for what, n in shares.items() if n
        )
        print(f"{dest}: {format_bytes(done.stored_bytes)}, {done.bits_per_voxel:.3g} bits per voxel, {against}")
        if done.lossy:
            print(f"Lossy: {error_text(done.psnr, done.largest_error, done.error_estimated)}")
