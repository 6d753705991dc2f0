"""DICOM series and multi-frame files: choosing a volume, reading it, and where it lies."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np

from voxkit.core.errors import VoxkitError, option, warn
from voxkit.core.geometry import Box, box_shape
from voxkit.core.metadata import Metadata
from voxkit.core.sidecars import extra_for_new_grid
from voxkit.core.source import Source
from voxkit.formats.common.affine import FROM_LPS, affine_from
from voxkit.formats.common.file_set import members
from voxkit.formats.common.file_source import FileSource
from voxkit.formats.common.omitted import listed
from voxkit.formats.common.read_options import ReadOptions
from voxkit.formats.common.selection import Choice, choose, sizes
from voxkit.formats.dicom.bids import sidecars_for, time_step
from voxkit.formats.dicom.detection import holds_dicom
from voxkit.formats.dicom.directory import is_directory_file, listed_files
from voxkit.formats.dicom.frames import DicomFrame, read_frames
from voxkit.formats.dicom.series import SAME_PLACE, Grid, SeriesPart, arranged, parts_of

_TOLERANCE = 0.01  # of a step, for positions that were rounded


class _FrameArray:
    """Frames by those of t and z that `letters` has. A mosaic is decoded once for all its slices in a box."""

    def __init__(self, grid: Grid, letters: str) -> None:
        first, counts = grid[0][0], {"t": len(grid), "z": len(grid[0])}
        sample = first.file.pixels.read(first.index)
        self._frames: Any = np.array(grid, object).reshape([counts[axis] for axis in letters])
        self._stored, inner = sample.shape[2:], (*first.shape, *sample.shape[2:])
        self.shape, self.dtype = (*self._frames.shape, *inner), sample.dtype.newbyteorder("=")
        self.chunks = (*(counts[axis] if axis == "z" and first.tile else 1 for axis in letters), *inner)

    def __getitem__(self, box: Box) -> np.ndarray:
        out, depth, decoded, pixels = np.empty(box_shape(box), self.dtype), self._frames.ndim, None, np.empty(0)
        for index, frame in np.ndenumerate(self._frames[(*box[:depth], ...)]):
            if decoded != (frame.file, frame.index):
                decoded, pixels = (frame.file, frame.index), frame.file.pixels.read(frame.index)
            if pixels.shape[2:] != self._stored or pixels.dtype.newbyteorder("=") != self.dtype:
                raise ValueError(f"{frame.file.path.name} has another type than the rest")
            out[index] = pixels[frame.tile or ...][box[depth:]]
        return out


def open_source(path: Path, options: ReadOptions) -> Source:
    found = listed_files(path) if is_directory_file(path) else members(path, deep=True)
    every = [frame for file in found if file == path or holds_dicom(file) for frame in read_frames(file)]
    parts = parts_of(every)
    frames = _chosen(path, parts, options).frames
    for doubt in {frame.doubt for frame in frames} - {""}:
        warn(f"{path} holds {doubt}")
    grid, letters = arranged(path, frames, options)
    array, meta = _FrameArray(grid, letters), _metadata(path, grid, options)
    letters += "yxs"[: len(array.shape) - len(letters)]
    if options.axes and options.axes.find("z") != letters.find("z"):
        meta = dataclasses.replace(meta, extra=extra_for_new_grid(meta, same_slices=False, same_pixels=True))
    used = list(dict.fromkeys(frame.file.path for volume in grid for frame in volume))
    if len(found) > 1:
        _require_no_lost_slice(found, used)
    source = FileSource(path, "DICOM", array, letters, options, meta, used + [path] * is_directory_file(path))
    images = {frame.file.path for frame in every}
    volumes = [f"{part.frames[0].file.path.name} {part.name}".strip() for part in parts if part.frames is not frames]
    others = [file.name for file in found if file.absolute() not in images]
    source.omitted = listed("other DICOM volumes", volumes) + listed("other files", others)
    return source


def _require_no_lost_slice(found: list[Path], used: list[Path]) -> None:
    """Without a suffix, a slice that has lost its start looks like no DICOM file. Only its name tells."""

    def kind(file: Path) -> tuple[Path, str]:
        return file.absolute().parent, re.sub(r"\d+", "0", file.name)

    kinds, slices = set(map(kind, used)), set(used)
    for file in found:
        if file.absolute() not in slices and kind(file) in kinds and not holds_dicom(file):
            raise VoxkitError(f"{file} is named like a slice but is cut short or no DICOM; copy it again, or move it")


def _chosen(path: Path, parts: list[SeriesPart], options: ReadOptions) -> SeriesPart:
    """What a scanner has computed from a diffusion series, and added to it, does not make the series ambiguous."""
    if options.select is None and len(parts) > 1 and [part.computed for part in parts].count(False) == 1:
        names = " and ".join(part.name for part in parts if part.computed)
        warn(f"{path} also holds computed images ({names}), which are left out; {option('select')} opens them")
        return next(part for part in parts if not part.computed)
    part: SeriesPart = choose(path, list(map(_choice, parts)), options.select, "series, echoes or kinds of image").value
    return part


def _choice(part: SeriesPart) -> Choice:
    first = part.frames[0]
    echo = f"TE {1000 * first.acquisition.fields.get('EchoTime', 0):g} ms" if "echo" in part.name else ""
    shape = sizes((len(part.frames), *first.shape))
    facts = (first.file.kept.get("Modality"), first.file.description, echo, shape, f"from {first.file.path.name}")
    return Choice(first.file.series, ", ".join(filter(None, facts)), part, alias=first.file.description, part=part.name)


def _metadata(path: Path, grid: Grid, options: ReadOptions) -> Metadata:
    first, frames = grid[0][0], [frame for volume in grid for frame in volume]
    spacing = dict(zip("yx", first.pixel or (), strict=False)) | {"z": first.gap or 0.0, "t": time_step(grid) or 0.0}
    affine = positions = None
    if first.position:
        origins, normal = np.array([frame.position for frame in grid[0]]), first.normal
        step = (origins[-1] - origins[0]) / (len(origins) - 1) if len(origins) > 1 else normal * (first.gap or 1.0)
        spacing["z"] = float(f"{abs(step @ normal):.9g}")
        if first.orientation:
            across = np.reshape(first.orientation, (2, 3)) * np.array(first.pixel or (1, 1))[::-1, None]
            affine = affine_from([*across, step], origins[0], FROM_LPS)
        if len(origins) > 1 and (problems := _irregularities(origins, step, normal)):
            positions = (origins * FROM_LPS + 0.0).tolist()
            for problem in problems:
                if not options.resample:
                    warn(f"{path} has {problem}; {option('resample', 'even')} puts it on an even, orthogonal grid")
    pairs = [list(frame.scaling) for frame in frames]
    uniform = all(pair == pairs[0] for pair in pairs)
    slope, intercept = pairs[0] if uniform else (1.0, 0.0)
    extra = {"dicom": first.file.kept, **_marks(frames)}
    if sidecars := sidecars_for(path, grid, affine):
        extra["sidecars"] = sidecars
    return Metadata(
        spacing,
        {axis: "second" if axis == "t" else "millimeter" for axis in spacing},
        affine,
        slope=slope,
        intercept=intercept,
        slice_scaling=None if uniform else pairs,
        positions=positions,
        extra=extra,
    )


def _marks(frames: list[DicomFrame]) -> dict[str, Any]:
    first, marks = frames[0].file, dict[str, Any]()
    if first.kept.get("PhotometricInterpretation") == "MONOCHROME1":
        marks["inverted"] = True
    if first.padding and all(frame.file.padding == first.padding for frame in frames):
        marks["padding"] = list(first.padding)
    if any(frame.file.lossy for frame in frames):
        marks["lossy"] = {}
    return marks


def _irregularities(origins: np.ndarray, step: np.ndarray, normal: np.ndarray) -> list[str]:
    gaps, mean = np.abs(np.diff(origins @ normal)), abs(step @ normal)
    slack, problems = max(_TOLERANCE * mean, 2 * SAME_PLACE), []
    if np.ptp(gaps) > 2 * slack:
        problems.append(f"uneven slice steps, from {gaps.min():.4g} to {gaps.max():.4g} mm, so slices may be missing")
    drifts = np.linalg.norm(np.cross(origins - origins[0], normal), axis=1)
    if drifts.max() > max(slack, 1e-3 * gaps.sum()):
        degrees = np.degrees(np.arctan2(drifts.max(), gaps.sum()))
        problems.append(f"a gantry tilt of {degrees:.1f}°, so its stack is sheared")
    return problems
