"""The lossy codecs on the core volumes, beside SPERR and SZ3. Name some of the sections to run only those."""

import functools
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from common import geometric_mean, print_table
from volumes import chosen, load_volume, peer_figures

import voxkit

RATES = (0.1, 0.25, 0.5, 1.0)
CODECS = ("auto", "wavelet", "dct")
SETTINGS: list[dict[str, Any]] = [*({"codec": codec} for codec in CODECS), {"effort": "max"}]


def volumes() -> Iterator[tuple[str, np.ndarray]]:
    return ((name, load_volume(name)) for name in chosen())


def stacks(data: np.ndarray) -> list[np.ndarray]:
    return list(data.reshape(-1, *data.shape[2:]).astype(np.float32))


def psnr(data: np.ndarray, decoded: np.ndarray) -> float:
    squares = np.square(np.subtract(data, decoded, dtype=np.float32)).mean(dtype=np.float64)
    return float(10 * np.log10((float(data.max()) - float(data.min())) ** 2 / squares))


def sperr_psnr(name: str, data: np.ndarray) -> list[float]:
    """At each rate: as the corpus records it, or else measured."""
    if recorded := peer_figures(name).get("sperr_psnr"):
        return list(recorded.values())
    figures = []
    for rate in RATES:
        decoded = np.stack([imagecodecs.sperr_decode(imagecodecs.sperr_encode(s, rate, "bpp")) for s in stacks(data)])
        if data.dtype.kind != "f":
            decoded = np.rint(decoded).clip(np.iinfo(data.dtype).min, np.iinfo(data.dtype).max)
        figures.append(psnr(data, decoded.reshape(data.shape)))
    return figures


def show(
    header: list[str], rows: dict[str, list[float]], mean: Callable[[tuple[float, ...]], float], form: str
) -> None:
    rows["mean"] = [mean(column) for column in zip(*rows.values(), strict=True)]
    print_table(["volume", *header], [[name, *(format(cell, form) for cell in row)] for name, row in rows.items()])


def quality() -> None:
    """dB above SPERR, over the four rates. Every byte of the OME-Zarr store counts."""
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, data in volumes():
            theirs, rows[name] = np.mean(sperr_psnr(name, data)), []
            for options in SETTINGS:
                dest = Path(folder, "a.ome.zarr")
                done = [voxkit.compress(data, dest, bpv=rate, overwrite=True, **options) for rate in RATES]
                assert all(0.98 <= each.bits_per_voxel / rate <= 1 for each, rate in zip(done, RATES, strict=True))
                rows[name].append(float(np.mean([each.psnr for each in done]) - theirs))
    show([*CODECS, "auto, effort max"], rows, np.mean, "+.2f")


def progressive() -> None:
    """dB that reading a store of 1 bit per voxel at a lower rate, or deblocking, adds to encoding for that rate."""
    rows = {}
    for name, data in volumes():
        blob, rows[name] = voxkit.encode(data, bpv=1), []
        for rate in RATES[:3]:
            direct = voxkit.encode(data, bpv=rate)
            plain = psnr(data, voxkit.decode(direct))
            rows[name] += [psnr(data, voxkit.decode(blob, bpv=rate)) - plain]
            rows[name] += [psnr(data, voxkit.decode(direct, deblock=True)) - plain]
    show([f"{what} {rate}" for rate in RATES[:3] for what in ("read at", "deblocked")], rows, np.mean, "+.2f")


def bounds() -> None:
    """Size over the peers' at the same largest error, which is a share of the range."""
    rows: dict[str, list[float]] = {}
    for name, data in volumes():
        for share in (0.001, 0.01):
            bound = share * (float(data.max()) - float(data.min()))
            ours = len(voxkit.encode(data, max_error=bound))
            sz3 = sum(len(imagecodecs.sz3_encode(stack, "abs", bound)) for stack in stacks(data))
            sperr = sum(len(imagecodecs.sperr_encode(stack, bound, "pwe")) for stack in stacks(data))
            rows.setdefault(name, []).extend([ours / sz3, ours / sperr])
    show([f"{share} / {peer}" for share in ("0.1%", "1%") for peer in ("SZ3", "SPERR")], rows, geometric_mean, ".2f")


def speed() -> None:
    """Times SPERR's speed at 0.5 bit per voxel on one thread, on up to 64 slices of the first stack."""
    rows = {}
    for name, data in volumes():
        part = np.ascontiguousarray(data[0, 0, :64] if data[0, 0].size > 1e6 else data[:, 0])
        rows[name] = _speeds(part)
    header = [*(f"encode {codec}" for codec in CODECS), "encode max", "decode", "decode at 1/2", "decode at 1/4"]
    header += ["decode wavelet", "decode max"]
    show(header, rows, geometric_mean, ".2f")


def _speeds(data: np.ndarray) -> list[float]:
    parts = list(data.reshape(-1, *data.shape[-3:]).astype(np.float32))
    theirs = [imagecodecs.sperr_encode(part, 0.5, "bpp") for part in parts]
    encoders = [functools.partial(voxkit.encode, data, bpv=0.5, workers=1, **options) for options in SETTINGS]
    auto, wavelet, best = (encoders[number]() for number in (0, 1, 3))
    readings = [(auto, 1), (auto, 2), (auto, 4), (wavelet, 1), (best, 1)]
    decoders = [functools.partial(voxkit.decode, blob, reduce=factor, workers=1) for blob, factor in readings]
    return [
        *_times_as_fast(encoders, lambda: [imagecodecs.sperr_encode(p, 0.5, "bpp", numthreads=1) for p in parts], 2),
        *_times_as_fast(decoders, lambda: [imagecodecs.sperr_decode(part, numthreads=1) for part in theirs], 4),
    ]


def _times_as_fast(works: Sequence[Callable[[], object]], peer: Callable[[], object], rounds: int) -> list[float]:
    """The best of some rounds, taken in turns, so that drift hits all."""
    times = np.min([[_seconds(work) for work in (peer, *works)] for _ in range(rounds)], axis=0)
    return list(times[0] / times[1:])


def _seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


if __name__ == "__main__":
    for section in (quality, progressive, bounds, speed):
        if section.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            print(section.__doc__)
            section()
