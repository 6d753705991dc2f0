"""Alignment beside scikit-image and pystackreg, and pixel repair. Name parts to run, or none for all but `large*`."""

import contextlib
import itertools
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import tifffile
from common import geometric_mean, print_table
from PIL import Image
from scipy import fft, ndimage
from skimage.registration import phase_cross_correlation
from volumes import ON_CORPUS, chosen, load_volume, shared_module

import voxkit

SEEDS = (11, 12)
OTHER_WARPED = (
    "confocal_celegans_8bit",
    "confocal_nucleus_conf_wf",
    "float_cryoet_tomo",
    "labels_macaque_atlas",
    "twophoton_mouse_brain",
    "mri_t1_raw_dicom",
    "ct_head_dicom",
    "em_isbi2012",
)
PAPER_JOB = 248, 1554, 2069


def load(name: str) -> np.ndarray:
    """(c, z, y, x)."""
    return load_volume(name)[0]


def chained(stack: Iterable[np.ndarray], normalization: str | None) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):  # about blank slices
        steps = [
            phase_cross_correlation(a, b, upsample_factor=50, normalization=normalization)[0]
            for a, b in itertools.pairwise(stack)
        ]
    return np.cumsum([(0, 0), *steps], 0)


def displaced_errors(name: str, harsh: bool, seed: int) -> list[float]:
    """For a volume that is not of the corpus: its middle slices shifted at random and, if `harsh`, with added noise."""
    random, stack = np.random.default_rng(seed), load(name).mean(0, np.float32)
    stack = stack[len(stack) // 4 : 3 * len(stack) // 4 + 1]
    truth = random.uniform(-8, 8, (len(stack), 2))
    stack = np.stack([ndimage.shift(plane, -shift, mode="nearest") for plane, shift in zip(stack, truth, strict=True)])
    stack += harsh * random.normal(0, stack.std() / 2, stack.shape)
    found = voxkit.align(stack).shifts, chained(stack, None), chained(stack, "phase")
    return [float(np.sqrt(np.square(np.diff(shifts - truth, axis=0)).sum(1).mean())) for shifts in found]


def shaken_stacks(title: str, names: list[str]) -> None:
    """Neighbour error in pixels, as the geometric mean over the seeds."""
    rows = {}

    def errors(name: str, harsh: bool, seed: int) -> list[float]:
        if not ON_CORPUS:
            return displaced_errors(name, harsh, seed)
        shaken = shared_module("shaken")
        stack, truth, counts = shaken.shake(name, harsh, seed)
        found = voxkit.align(stack).shifts, chained(stack, None), chained(stack, "phase")
        return [shaken.score(shifts, truth, counts)[0] for shifts in found]

    for name in names:
        runs = [errors(name, False, seed) + errors(name, True, seed) for seed in SEEDS]
        rows[name] = list(map(geometric_mean, zip(*runs, strict=True)))
    rows["geometric mean"] = list(map(geometric_mean, zip(*rows.values(), strict=True)))
    peers = ["scikit-image", "whitened"]
    print_table([title, "clean", *peers, "harsh", *peers], [[name, *row] for name, row in rows.items()])


def shaken() -> None:
    shaken_stacks("shaken stack", shared_module("shaken").STACKS if ON_CORPUS else chosen())


def others() -> None:
    """Only the corpus has stacks besides those of `shaken`."""
    if not ON_CORPUS:
        return
    core = chosen()
    shaken_stacks(
        "other stack", [name for name in core if name not in shared_module("shaken").STACKS] + ["em_isbi2012"]
    )


def precision() -> None:
    """One image against itself: the worst error of eight known moves."""
    random, rows = np.random.default_rng(0), []
    for name in chosen(("image_barbara", "image_boat", "image_goldhill", "em_isbi2012"), ["sections"]):
        stack = load(name)[0]
        image = stack[0 if ON_CORPUS else len(stack) // 2].astype(np.float32)
        rim = round(0.207 * min(image.shape))  # what a turn leaves empty
        middle = np.s_[:, rim:-rim, rim:-rim]
        shifts, angles = random.uniform(-12, 12, (9, 2)), random.uniform(-180, 180, 9)
        shifts[0], angles[0] = 0, 0
        shifted = np.stack([ndimage.shift(image, -shift) for shift in shifts])
        turned = np.stack([ndimage.rotate(s, -angle, reshape=False) for s, angle in zip(shifted, angles, strict=True)])
        plain, rigid = voxkit.align(shifted[middle]), voxkit.align(turned[middle], model="rigid")
        worst = [float(np.hypot(*(found - shifts).T).max()) for found in (plain.shifts, rigid.shifts)]
        peer = float(np.hypot(*(chained(shifted[middle], "phase") - shifts).T).max())
        rows.append([name, worst[0], peer, worst[1], float(abs(rigid.angles - angles).max())])
    print_table(["image", "shift, px", "scikit-image, px", "rigid, px", "rigid, degrees"], rows)


def warped_stacks(title: str, names: Iterable[str]) -> None:
    """Neighbour and place errors in pixels, and how many slices are flagged."""
    module, rows = shared_module("warped"), {}

    def errors(name: str, harsh: bool) -> list[float]:
        stack, tissue = module.warp(name, harsh, SEEDS[1])
        with warnings.catch_warnings(action="ignore"):
            found = voxkit.align(voxkit.open(stack, axes="czyx"), model="elastic", channel=0, fill=np.nan)
        return [*module.score(np.asarray(found.volume), tissue), int(found.flagged.sum())]

    for name in names:
        rows[name] = errors(name, False) + errors(name, True)
    columns = zip(*rows.values(), strict=True)
    rows["geometric mean"] = ["" if index % 3 == 2 else geometric_mean(part) for index, part in enumerate(columns)]
    header = [title, "clean, neighbours", "place", "flagged", "harsh, neighbours", "place", "flagged"]
    print_table(header, [[name, *row] for name, row in rows.items()])


def warped() -> None:
    if ON_CORPUS:
        warped_stacks("warped stack", shared_module("warped").STACKS)


def warped_others() -> None:
    if ON_CORPUS:
        warped_stacks("other warped stack", OTHER_WARPED)


def elastic_speed() -> None:
    """Finding the transforms of the harsh warped stacks, on one thread."""
    if not ON_CORPUS:
        return
    from pystackreg import StackReg

    module, rows = shared_module("warped"), []
    voxkit.align(voxkit.datasets.sections((3, 96, 128))[0], model="elastic")
    for name in module.STACKS:
        stack, start = module.warp(name, True, SEEDS[0])[0][0], time.perf_counter()
        voxkit.align(stack, model="elastic", workers=1)
        ours, start = time.perf_counter() - start, time.perf_counter()
        StackReg(StackReg.AFFINE).register_stack(stack, reference="previous")
        theirs = time.perf_counter() - start
        rows.append([name, ours, theirs, ours / theirs])
    rows.append(["geometric mean", *map(geometric_mean, list(zip(*rows, strict=True))[1:])])
    print_table(["warped stack", "elastic, s", "pystackreg's affine, s", "ratio"], rows)


def scattered(stack: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Noisy slices at any angle, one of them face down and one torn; and the (y, x) where each pixel belongs."""
    side, ground = max(stack.shape[1:]), np.median(stack[:, 0])
    grid, centre = np.indices((side, side), np.float32) - (side - 1) / 2, (np.array(stack.shape[1:]) - 1) / 2
    points = [(grid[0] + 1j * grid[1]) * np.exp(1j * random.uniform(-np.pi, np.pi)) for _ in stack]
    points = [point + complex(*(centre + random.uniform(-0.04, 0.04, 2) * side)) for point in points]
    places, (flipped, torn) = np.array([[p.real, p.imag] for p in points]), random.choice(len(stack), 2, False)
    places[flipped] = places[flipped, :, ::-1].copy()
    places[torn, 0, :, side // 2 :] += 0.08 * side
    slices = np.array(
        [ndimage.map_coordinates(*pair, order=1, cval=ground) for pair in zip(stack, places, strict=True)]
    )
    return slices + random.normal(0, 0.15 * stack.std(), slices.shape), places


def flags() -> None:
    """A slice is off if its tissue lies over 5 pixels (RMS) from where it should, against each of the four nearest."""
    random, rows = np.random.default_rng(15), []
    for name in shared_module("warped").STACKS if ON_CORPUS else ["sections"]:
        stack = load(name).mean(0, np.float32)
        stack = stack[max(len(stack) // 2 - 8, 0) :][:16]
        slices, places = scattered(stack, random)
        with warnings.catch_warnings(action="ignore"):
            found = voxkit.align(slices, model="rigid")
        contrast = np.abs(stack - np.median(stack[:, 0])).mean(0)
        middle = np.argwhere(ndimage.map_coordinates(contrast, places[0], order=0) > 0.3 * contrast.max())[::20]
        points = found.to_aligned(middle, 0)
        truth = [
            [ndimage.map_coordinates(axis, found.to_original(points, z).T, order=1, mode="nearest") for axis in place]
            for z, place in enumerate(places)
        ]
        gaps = np.sqrt(np.square(np.array(truth)[:, None] - truth).sum(2).mean(-1))
        near = np.isin(np.abs(np.subtract.outer(*[range(len(stack))] * 2)), (1, 2))
        off = np.where(near, gaps, np.inf).min(1) > 5
        rows.append([name, *(int(part.sum()) for part in (off, off & found.flagged, ~off, ~off & found.flagged))])
    rows.append(["all", *map(sum, list(zip(*rows, strict=True))[1:])])
    print_table(["scattered stack", "off", "of those flagged", "good", "of those flagged"], rows)


def neighbour_correlation(stack: np.ndarray) -> float:
    return float(np.mean([np.corrcoef(a.ravel(), b.ravel())[0, 1] for a, b in itertools.pairwise(stack)]))


def misaligned() -> None:
    """Both tools' moves are made by the same code, with the background as the fill."""
    from pystackreg import StackReg

    rows = []
    names = chosen(("photo_mouse_histology", "misaligned_pc12"), ["sections"])
    for name, model in [*((name, "rigid") for name in names), (names[-1], "translation")]:
        stack = load(name).mean(0, np.float32)
        peer = StackReg(StackReg.RIGID_BODY if model == "rigid" else StackReg.TRANSLATION)
        inverse = np.linalg.inv(peer.register_stack(stack, reference="previous"))  # on (x, y, 1)
        centre = (np.array(stack.shape[:0:-1]) - 1) / 2
        dx, dy = (inverse[:, :2] @ [*centre, 1] - centre).T
        with tempfile.TemporaryDirectory() as folder:
            transforms = np.stack([dy, dx, np.degrees(np.arctan2(inverse[:, 0, 1], inverse[:, 0, 0]))], 1)
            np.savetxt(Path(folder, "peer.csv"), transforms, delimiter=",", header="dy,dx,angle", comments="")
            results = voxkit.align(stack, model=model), voxkit.align(stack, apply=Path(folder, "peer.csv"))
        stacks = stack, *(np.asarray(result.volume) for result in results), peer.transform_stack(stack)
        rows.append([f"{name}, {model}", *(f"{neighbour_correlation(aligned):.4f}" for aligned in stacks)])
    print_table(["misaligned stack", "before", "voxkit", "pystackreg's moves", "pystackreg's own output"], rows)


def write_photographs(shifts: np.ndarray, folder: Path) -> None:
    """RGB slices of the paper's size: a small sample stack enlarged, with fine grain that changes slowly, and noise."""
    (count, height, width), random, margin = PAPER_JOB, np.random.default_rng(0), int(abs(shifts).max())
    size = height + 2 * margin, width + 2 * margin
    small = np.asarray(voxkit.datasets.sections((count, size[0] // 8 + 1, size[1] // 8 + 1), jitter=0)[0])
    grains = [ndimage.gaussian_filter(random.standard_normal(size, np.float32), 1.5) * 0.3 for _ in range(2)]

    def write(z: int) -> None:
        (top, left), phase = margin + shifts[z], np.float32(z / 3)
        window, bands = np.s_[top : top + height, left : left + width], []
        chunk_shape = 1 + np.cos(phase) * grains[0][window] + np.sin(phase) * grains[1][window]
        noises = np.random.default_rng(z).integers(-3, 4, (3, height, width), np.int8)
        for band, noise in zip(small[:, z], noises, strict=True):
            large = np.asarray(Image.fromarray(band).resize((8 * band.shape[1], 8 * band.shape[0])))[window]
            bands.append((240 - (np.float32(240) - large) * chunk_shape + noise).clip(0, 255).astype(np.uint8))
        tifffile.imwrite(folder / f"{z:03}.tif", np.stack(bands, -1))

    with ThreadPoolExecutor(2) as threads:
        list(threads.map(write, range(count)))


def peak_megabytes(*arguments: object) -> float:
    """Of a voxkit command, on Linux."""
    code = (
        "import atexit, voxkit.cli; atexit.register(lambda: print(open('/proc/self/status').read())); voxkit.cli.main()"
    )
    run = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments), "-q"], capture_output=True, text=True, check=True
    )
    return peak_in(run.stdout)


def peak_in(status: str) -> float:
    return int(status.split("VmHWM:")[1].split()[0]) * 1.024e-3


def paper_shifts() -> np.ndarray:
    return np.random.default_rng(1).integers(-60, 61, (PAPER_JOB[0], 2))


def speed(folder: Path) -> list[float]:
    """Both read the TIFF files. scikit-image gets float32 and all cores for its FFTs, and is timed on 24 slices."""
    files, truth = sorted(folder.iterdir()), paper_shifts()
    voxkit.align(voxkit.datasets.sections()[0])
    start = time.perf_counter()
    found = voxkit.align(folder).shifts
    ours, start = time.perf_counter() - start, time.perf_counter()
    with fft.set_workers(-1):
        peer = chained((tifffile.imread(file) @ np.ones(3, np.float32) for file in files[:24]), "phase")
    theirs = (time.perf_counter() - start) * (len(files) - 1) / 23
    errors = [float(np.sqrt((np.diff(s - truth[: len(s)], axis=0) ** 2).sum(1).mean())) for s in (found, peer)]
    return [ours, theirs, theirs / ours, *errors]


def paper() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, store = Path(name, "photos"), Path(name, "aligned.ome.zarr")
        folder.mkdir()
        write_photographs(paper_shifts(), folder)
        row = [*speed(folder), round(peak_megabytes("align", folder, store))]
    print_table(["voxkit, s", "scikit-image, s", "ratio", "voxkit, px", "scikit-image, px", "into a store, MB"], [row])


def write_large_photographs(count: int, folder: Path) -> None:
    """JPEG files of 12 megapixels: eight sample sections, enlarged and turned, to and fro."""
    small, random = np.asarray(voxkit.datasets.sections((24, 375, 500))[0])[:, 8:16], np.random.default_rng(0)
    for z in range(count):
        path, first = folder / f"{z:03}.jpg", min(z % 14, -z % 14)
        if z > first:
            path.hardlink_to(folder / f"{first:03}.jpg")
        else:
            picture = Image.fromarray(np.moveaxis(small[:, z], 0, -1))
            turned = picture.rotate(random.uniform(-5, 5), Image.Resampling.BICUBIC, fillcolor=picture.getpixel((0, 0)))
            turned.resize((4000, 3000)).save(path, quality=90)


def large(count: int = 200, on_dask: bool = False) -> None:
    """Elastic alignment into a store within `--memory 1GB`. The cluster is one process with two threads."""
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as running:
        (folder := Path(name, "photos")).mkdir()
        write_large_photographs(count, folder)
        arguments = ["align", folder, Path(name, "aligned.ome.zarr"), "--model", "elastic", "--memory", "1GB"]
        if on_dask:
            from distributed import Client

            client = running.enter_context(Client(n_workers=1, threads_per_worker=2, dashboard_address=None))
            arguments += ["--scheduler", client.scheduler.address]
        start = time.perf_counter()
        row = [count, round(peak_megabytes(*arguments)), "", round(time.perf_counter() - start)]
        if on_dask:
            (status,) = client.run(Path("/proc/self/status").read_text).values()
            row[2] = round(peak_in(status))
    print_table(["photographs", "command, MB", "Dask worker, MB", "seconds"], [row])


def large_on_dask() -> None:
    large(on_dask=True)


def repair() -> None:
    """One voxel in 1000 is set to the stack's maximum, one to zero and one to NaN."""
    random, rows = np.random.default_rng(0), []
    entries = shared_module("corpus").entries() if ON_CORPUS else ()
    for name in chosen([entry["name"] for entry in entries if entry["kind"] in ("confocal", "lightsheet")], ["cells"]):
        for channel, stack in enumerate(load(name)):
            lot, planted = random.integers(1000, size=stack.shape), stack.astype(np.float32)
            planted[lot == 0], planted[lot == 1], planted[lot == 2] = stack.max(), 0, np.nan
            found = voxkit.filters.find_defects(planted)
            planted_groups = lot == 0, (lot == 1) & (stack > 0), (lot == 1) & (stack > stack.max() / 10), lot == 2
            shares = [f"{found[group].mean():.1%}" for group in planted_groups]
            rows.append([f"{name} {channel}", *shares, f"{found[lot > 2].mean():.3%}"])
    print_table(["stack and channel", "hot", "dead", "dead, where bright", "missing", "others altered"], rows)


if __name__ == "__main__":
    usual = shaken, others, warped, warped_others, elastic_speed, flags, precision, misaligned, paper, repair
    parts = {part.__name__: part for part in (*usual, large, large_on_dask)}
    for part in sys.argv[1:] or [part.__name__ for part in usual]:
        parts[part]()
