"""The papers' coders beside the default codecs, JPEG and JPEG 2000, on three 512×512 pictures.

Name parts to run only those: plot (docs/images/rate-distortion.png), quality, speed, and volumes
(parts of real stacks).
"""

import functools
import io
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import PIL.Image
from common import fastest, print_table
from matplotlib.figure import Figure
from volumes import ON_CORPUS, chosen, load_volume

import voxkit
from voxkit.codecs.registry import CODECS

PICTURES = chosen(("barbara", "boat", "goldhill"))
RATES = (0.1, 0.25, 0.5, 1.0)
TABLED = (0.25, 0.5, 1.0)
CLASSIC = {name: codec for name, codec in CODECS.items() if codec.slices}
PEERS = ("JPEG 2000", "JPEG")
DEFAULTS = ("auto", "wavelet", "dct")
VARIANTS = ("ezw plain", "ezw two-ten", "dwt-dct drop-finest", "wfa cosine", "wfa sharp", "wfa wavelet")
VOLUMES = chosen(("mri_ch2_8bit", "ct_head_dicom", "confocal_celegans_8bit", "photo_visible_human_head"))
PLOT = Path(__file__).parents[1] / ("docs/images" if ON_CORPUS else "benchmarks/results") / "rate-distortion.png"


@functools.cache
def load(name: str) -> np.ndarray:
    return load_volume(name)[0]


def picture(name: str) -> np.ndarray:
    """Of a stack, the middle slice as 8 bits."""
    if ON_CORPUS:
        return load(f"image_{name}")[0, 0]
    plane = (stack := load(name)[0])[len(stack) // 2].astype(float)
    return np.rint((plane - plane.min()) * 255 / np.ptp(plane)).astype(np.uint8)


def psnr(decoded: np.ndarray, original: np.ndarray, peak: float = 255) -> float:
    return float(10 * np.log10(peak**2 / np.mean(np.square(decoded.astype(float) - original))))


def with_pillow(pixels: np.ndarray, **options: object) -> bytes:
    file = io.BytesIO()
    PIL.Image.fromarray(pixels).save(file, **options)  # type: ignore[arg-type]
    return file.getvalue()


def encode(coder: str, pixels: np.ndarray, rate: float | None) -> bytes:
    """`coder` is a peer, or a codec and its variants. JPEG takes the lowest quality that reaches the rate."""
    if coder == "JPEG 2000" and rate:
        return with_pillow(pixels, format="jpeg2000", irreversible=True, no_jp2=True, quality_layers=[8 / rate])
    if coder == "JPEG" and rate:
        files = (with_pillow(pixels, format="jpeg", quality=quality, optimize=True) for quality in range(1, 101))
        return next(file for file in files if 8 * len(file) >= rate * pixels.size)
    codec, *variant = coder.split()
    return voxkit.encode(pixels, codec=codec, variant=variant, bpv=rate, workers=1)


@functools.cache
def point(coder: str, name: str, rate: float) -> tuple[float, float]:
    """The rate reached and the PSNR."""
    data = encode(coder, picture(name), rate)
    decoded = np.asarray(PIL.Image.open(io.BytesIO(data))) if coder in PEERS else voxkit.decode(data)
    return 8 * len(data) / decoded.size, psnr(decoded, picture(name))


def quality() -> None:
    print_table(
        ["PSNR at " + " / ".join(map(str, TABLED)), *PICTURES],
        (
            [coder, *(" / ".join(f"{point(coder, name, rate)[1]:.2f}" for rate in TABLED) for name in PICTURES)]
            for coder in (*PEERS, *DEFAULTS, *CLASSIC, *VARIANTS)
        ),
    )
    print_table(
        ["lossless, bits per pixel", *PICTURES],
        (
            [coder, *(8 * len(encode(coder, picture(name), None)) / picture(name).size for name in PICTURES)]
            for coder in ("auto", "ezw", "ezw plain", "rohr")
        ),
    )


def plot() -> None:
    PLOT.parent.mkdir(exist_ok=True)
    figure = Figure(figsize=(12, 5), layout="constrained")
    styles = [("black", "--", ""), ("grey", "--", ""), ("black", "-", "s"), ("C7", ":", "^"), ("C5", ":", "v")]
    styles += [(color, "-", "o") for color in ("C0", "C1", "C2", "C4", "C9", "C3")]
    for axes, name in zip(figure.subplots(1, len(PICTURES), sharey=True, squeeze=False)[0], PICTURES, strict=True):
        for coder, (color, line, marker) in zip((*PEERS, *DEFAULTS, *CLASSIC), styles, strict=True):
            rates, decibels = zip(*(point(coder, name, rate) for rate in RATES), strict=True)
            axes.plot(rates, decibels, color=color, linestyle=line, marker=marker, ms=3, lw=1.2, label=coder)
        axes.set(title=name, xscale="log", xlabel="bits per pixel")
        axes.set_xticks(RATES, map("{:g}".format, RATES))
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("PSNR, dB")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    PLOT.parent.mkdir(exist_ok=True)
    figure.savefig(PLOT, dpi=110)


def speed() -> None:
    rows = []
    for coder in ("JPEG 2000", "auto", *CLASSIC):
        work = [functools.partial(encode, coder, picture(name), 0.5) for name in PICTURES]
        data = work[0]()
        times = [seconds(call) if coder in ("wfa", "fractal") else fastest(call) for call in work]
        read = (lambda file: PIL.Image.open(io.BytesIO(file)).load()) if coder in PEERS else voxkit.decode
        rows.append([coder, *(round(1000 * t) for t in (*times, fastest(functools.partial(read, data))))])
    print_table(["ms at 0.5 bpp", *(f"encode {name}" for name in PICTURES), f"decode {PICTURES[0]}"], rows)


def seconds(work: functools.partial[bytes]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def volumes() -> None:
    """The middle 8 slices, at most 192×192."""
    parts = []
    for voxels in map(load, VOLUMES):
        spans = zip(voxels.shape, (4, 8, 192, 192), strict=True)
        parts.append(voxels[tuple(slice(max(0, size - most) // 2, (size + most) // 2) for size, most in spans)])
    rows = []
    for coder in ("auto", *CLASSIC, "wfa still"):
        decoded = (voxkit.decode(encode(coder, part, 0.25)) for part in parts)
        figures = (psnr(found, part, np.ptp(part.astype(float))) for found, part in zip(decoded, parts, strict=True))
        rows.append([coder, *map("{:.2f}".format, figures)])
    print_table(["PSNR at 0.25 bit per voxel", *VOLUMES], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", voxkit.VoxkitWarning)  # the plot shows the rates that were reached
    for part in (plot, quality, speed, volumes):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
