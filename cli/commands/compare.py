import dataclasses
import json
import math
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Any

import voxkit
from voxkit.cli.console import note, working
from voxkit.cli.flags import Keywords, with_flags
from voxkit.cli.options import Json, Quiet, Src
from voxkit.cli.reading import open_volume
from voxkit.cli.spelling import as_flag
from voxkit.formats.common.read_options import ReadKeywords

_HEADER = (
    *("codec", "asked", "bits/voxel", "ratio", "PSNR dB", "largest error"),
    *("error/noise", "bias/noise", "SSIM", "encode Mvoxel/s", "decode Mvoxel/s"),
)


@with_flags(options=voxkit.compare, reading=ReadKeywords)
def command(source: Src, *, options: Keywords, reading: Keywords, as_json: Json = False, quiet: Quiet = False) -> None:
    """Try codecs and settings on a sample of a stack, and show what each does to it.

    Without --plot, the picture is NAME-compare.png.
    """
    from voxkit.api.open import opened
    from voxkit.compression.pipeline import metadata_rate

    stem = Path(source).resolve().name.split(".")[0]
    plot = options.setdefault("plot", f"{stem}-compare.png")
    with working(quiet), open_volume(source, reading) as volume, opened(volume) as inner:
        trials, metadata = voxkit.compare(volume, **options), metadata_rate(inner)
    if not quiet:
        note(f"Wrote {plot}")
    if as_json:
        print(json.dumps([_finite(dataclasses.asdict(trial)) for trial in trials], indent=2))
        return
    _print_table([_HEADER, *map(_cells, trials)])
    if any(trial.max_error or trial.noise_error for trial in trials):
        _print_biases([trial for trial in trials if trial.biases])
        best = min((trial for trial in trials if trial.within_noise), key=lambda own: own.bits_per_voxel, default=None)
        if best:
            size = best.bits_per_voxel + metadata
            print(f"\nThe smallest that stays within the noise, at about {size:.2g} bits per voxel:")
            if best.bpv and metadata > best.bpv / 100:  # a store's rate pays for its metadata too
                best = dataclasses.replace(best, bpv=float(f"{best.bpv + metadata:.3g}"))
            print(_compress_command(source, stem, best, options.get("camera"), reading))
        else:
            print("\nNone of these stays within the noise.")


def _finite(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, dict):
        return {key: _finite(own) for key, own in value.items()}
    if isinstance(value, tuple):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _cells(trial: "voxkit.Trial") -> tuple[str, ...]:
    sizes = trial.setting, f"{trial.bits_per_voxel:.3f}", f"{trial.ratio:.1f}"
    errors = f"{trial.psnr:.2f}" if trial.largest_error else "exact", f"{trial.largest_error:.5g}"
    fidelity = f"{trial.noise_rms:.2f}", f"{trial.largest_bias:.3f}", f"{trial.ssim:.4f}"
    return trial.codec, *sizes, *errors, *fidelity, f"{trial.encode_speed:.1f}", f"{trial.decode_speed:.1f}"


def _print_biases(trials: list["voxkit.Trial"]) -> None:
    channels = sorted({channel for trial in trials for channel, _, _ in trial.biases})
    for channel in channels:
        print(f"\nBias by brightness{f' in channel {channel}' * (channels != [0])}: the mean of decoded - original")
        rows = [("codec", "asked", *(f"{level:.4g}" for own, level, _ in trials[0].biases if own == channel))]
        rows += [(t.codec, t.setting, *(f"{bias:+.2g}" for own, _, bias in t.biases if own == channel)) for t in trials]
        _print_table(rows)


def _compress_command(source: str, stem: str, trial: "voxkit.Trial", camera: Any, reading: Keywords) -> str:
    from voxkit.codecs.codec import AUTO

    bounds = {"max_error": trial.max_error, "noise_error": trial.noise_error}
    flags: Keywords = {"codec": None if trial.codec == AUTO.name else trial.codec}
    flags |= bounds if any(bounds.values()) else {"bpv": trial.bpv}
    flags |= {"camera": camera if trial.noise_error else None} | reading
    taken = Path(source).resolve() == Path(f"{stem}.ome.zarr").resolve()
    paths = (f"./{path}" if path.startswith("-") else path for path in (source, f"{stem}{'-small' * taken}.ome.zarr"))
    words = ["voxkit", "compress", *paths]
    for name, value in flags.items():
        words += [] if value is None or value is False else [as_flag(name), *[_in_full(value)] * (value is not True)]
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)


def _in_full(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(map(_in_full, value))
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _print_table(rows: list[tuple[str, ...]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *cells in rows:
        print(name.ljust(widths[0]), *(cell.rjust(n) for cell, n in zip(cells, widths[1:], strict=True)), sep="  ")
