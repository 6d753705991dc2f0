"""What lossy coding does to the things that people measure, beside what a second exposure does.

The specimens are generated, since only then can the noise be drawn again. Each figure is the root mean square, over
several exposures, of the change from the original.
"""

from collections.abc import Callable, Sequence

import numpy as np
from common import print_table
from scipy import ndimage

import voxkit

SHAPE, EXPOSURES = (32, 160, 160), 4
GAIN, OFFSET, READ_NOISE, BACKGROUND = 2.2, 100, 3, 2  # the last in photons
Exposure = Callable[[np.random.Generator], np.ndarray]
Measure = Callable[[np.ndarray], Sequence[float]]


def photographed(photons: np.ndarray) -> Exposure:
    def expose(random: np.random.Generator) -> np.ndarray:
        counts = GAIN * random.poisson(photons + BACKGROUND) + random.normal(OFFSET, READ_NOISE, photons.shape)
        return np.rint(counts).astype(np.uint16)

    return expose


def nuclei() -> np.ndarray:
    """Balls of 4 to 6 voxels in radius and 4 to 40 photons. The dimmest lie near the threshold."""
    random, photons, places = np.random.default_rng(0), np.zeros(SHAPE), np.indices(SHAPE, sparse=True)
    for corner in np.ndindex(2, 8, 8):
        centre = (np.array(corner) + 0.5) * (16, 20, 20) + random.uniform(-1.5, 1.5, 3)
        inside = sum((axis - at) ** 2 for axis, at in zip(places, centre, strict=True)) < random.uniform(4, 6) ** 2
        photons[inside] = 4 * 10 ** random.random()
    return ndimage.gaussian_filter(photons, 0.8)


def spots() -> np.ndarray:
    """Points of 60 to 600 photons under a microscope's blur."""
    random, photons = np.random.default_rng(1), np.zeros(SHAPE)
    photons[tuple(random.integers(4, np.array(SHAPE) - 4, (400, 3)).T)] = 60 * 10 ** random.random(400)
    return ndimage.gaussian_filter(photons, (1.5, 1.1, 1.1))


def objects(blur: float, photons: float, least: int) -> Measure:
    """Count, volume and summed intensity over the background, of what a fixed threshold finds after a blur."""

    def measure(voxels: np.ndarray) -> Sequence[float]:
        light = voxels - (OFFSET + GAIN * BACKGROUND)
        labels, _ = ndimage.label(ndimage.gaussian_filter(light, blur) > GAIN * photons)
        volumes, sums = np.bincount(labels.ravel())[1:], np.bincount(labels.ravel(), light.ravel())[1:]
        large = volumes >= least
        return large.sum(), volumes[large].sum(), sums[large].sum(), voxels[labels == 0].mean() - OFFSET

    return measure


def report(name: str, columns: list[str], expose: Exposure, measure: Measure, settings: list[dict[str, float]]) -> None:
    random = np.random.default_rng(2)
    originals = [expose(random) for _ in range(EXPOSURES)]
    before = np.array([measure(voxels) for voxels in originals], float)

    def changes(after: list[np.ndarray]) -> list[str]:
        shares = np.array([measure(voxels) for voxels in after]) / before - 1
        return [f"{100 * share:.2f}%" for share in np.sqrt(np.mean(shares**2, axis=0))]

    rows = [["a second exposure", "", *changes([expose(random) for _ in originals])]]
    for setting in settings:
        blobs = [voxkit.encode(voxels, **setting) for voxels in originals]  # type: ignore[arg-type]
        [(option, value)] = setting.items()
        rate = 8 * np.mean([len(blob) for blob in blobs]) / originals[0].size
        rows.append(
            [f"`--{option.replace('_', '-')} {value:g}`", f"{rate:.2f}", *changes(list(map(voxkit.decode, blobs)))]
        )
    lossless = 8 * len(voxkit.encode(originals[0])) / originals[0].size
    print(f"{name}: {lossless:.2f} bits per voxel without loss; {columns[0]} {before[:, 0].mean():.0f}")
    print_table([name, "bits per voxel", *columns], rows)


def head() -> tuple[Exposure, Measure]:
    """Rician noise of a twentieth of the brightest tissue, and the volume of that tissue by a threshold."""
    truth = ndimage.median_filter(np.asarray(voxkit.datasets.head((48, 128, 128)), np.float64), (1, 3, 3))
    truth *= 1000 / np.percentile(truth[truth > truth.max() / 5], 75)

    def expose(random: np.random.Generator) -> np.ndarray:
        return np.rint(np.hypot(random.normal(truth, 50), random.normal(0, 50, truth.shape))).astype(np.uint16)

    def measure(voxels: np.ndarray) -> Sequence[float]:
        tissue = ndimage.gaussian_filter(voxels.astype(np.float32), 0.8) > 850
        return tissue.sum(), voxels[tissue].mean()

    return expose, measure


if __name__ == "__main__":
    common: list[dict[str, float]] = [{"noise_error": 1}, {"noise_error": 2}]
    rates: list[dict[str, float]] = [{"bpv": 1}, {"bpv": 0.25}]
    columns, settings = ["count", "volume", "summed intensity", "background"], [*common, {"max_error": 8}, *rates]
    report("nuclei", columns, photographed(nuclei()), objects(1.5, 4, 30), settings)
    report("spots", columns, photographed(spots()), objects(1, 1.8, 4), settings)
    report("MRI", ["tissue volume", "its mean"], *head(), [*common, {"max_error": 50}, *rates])
