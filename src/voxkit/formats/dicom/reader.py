"""DICOM series and multi-frame files: which frames make a volume, in what order, and where it lies."""

import dataclasses
import filecmp
import itertools
from pathlib import Path
from typing import Any

import numpy as np

from voxkit.core.errors import VoxkitError, option, warn
from voxkit.core.geometry import Box, Shape
from voxkit.core.metadata import Metadata
from voxkit.core.source import Source
from voxkit.formats.common.affine import FROM_LPS, affine_from
from voxkit.formats.common.file_set import is_dicom, members
from voxkit.formats.common.file_source import FileSource, Stack
from voxkit.formats.common.read_options import ReadOptions
from voxkit.formats.common.selection import Choice, choose, sizes
from voxkit.formats.dicom.frames import DicomFrame, read_frames

_SAME_PLACE = 1e-3  # millimeters
_TOLERANCE = 0.01  # of a step, for positions that were rounded
_FORM = ("rows", "columns", "samples_per_pixel", "bits_allocated", "pixel_representation")


def open_source(path: Path, options: ReadOptions) -> Source:
    files = [file for file in members(path, deep=True) if file == path or is_dicom(file)]
    stacks = _stacks([frame for file in files for frame in read_frames(file)])
    frames = choose(path, [_choice(stack) for stack in stacks], options.select, "series or orientations").value
    grid, letters = _arranged(path, frames, options)
    if frames[0].file.mosaic:
        warn(f"{path} holds Siemens mosaics, which are read as they are stored; dcm2niix can cut them into slices")
    sample = frames[0].file.read(0)
    outer = tuple(size for axis, size in zip("tz", (len(grid), len(grid[0])), strict=True) if axis in letters)
    flat = list(itertools.chain(*grid))

    def read(index: Shape, box: Box) -> np.ndarray:
        frame = flat[np.ravel_multi_index(index, outer) if outer else 0]
        return frame.file.read(frame.index)[box]

    array, used = Stack(outer, sample.shape, sample.dtype, read), list(dict.fromkeys(frame.file.path for frame in flat))
    return FileSource(path, "DICOM", array, letters + "yxs"[: sample.ndim], options, _metadata(path, grid), used)


def _stacks(frames: list[DicomFrame]) -> list[list[DicomFrame]]:
    """Frames of one series, size, type, pixel size and orientation."""

    def near(first: Any, second: Any) -> bool:
        return first == second or bool(first and second and np.allclose(first, second, 1e-3, 1e-3))

    groups: dict[Any, list[list[DicomFrame]]] = {}
    for frame in frames:
        stacks = groups.setdefault((frame.file.series, *map(frame.file.options.get, _FORM)), [])
        fitting = (s for s in stacks if near(s[0].orientation, frame.orientation) and near(s[0].pixel, frame.pixel))
        if (stack := next(fitting, None)) is None:
            stacks.append(stack := [])
        stack.append(frame)
    return [stack for stacks in groups.values() for stack in stacks]


def _choice(frames: list[DicomFrame]) -> Choice:
    file = frames[0].file
    shape = sizes((len(frames), file.options["rows"], file.options["columns"]))
    facts = (file.kept.get("Modality"), file.description, shape, f"from {file.path.name}")
    return Choice(file.series, ", ".join(filter(None, facts)), frames, alias=file.description)


def _normal(frame: DicomFrame) -> np.ndarray:
    directions = np.reshape(frame.orientation or (1, 0, 0, 0, 1, 0), (2, 3))
    normal: np.ndarray = np.cross(*directions)
    return normal / np.linalg.norm(normal)


def _arranged(path: Path, frames: list[DicomFrame], options: ReadOptions) -> tuple[list[list[DicomFrame]], str]:
    """The frames by t and z, and which of those two axes the volume has."""
    frames = sorted(frames, key=lambda frame: frame.counters[-1])
    one_file = len({frame.file.path for frame in frames}) == 1
    if len(frames) == 1:
        return [frames], ""
    if one_file and frames[0].file.cine and len({frame.position for frame in frames}) == 1:
        return [[frame] for frame in frames], "t"
    if not all(frame.position for frame in frames) or (one_file and len({frame.position for frame in frames}) == 1):
        if not one_file:
            warn(f"{path} gives no slice positions, so its slices are in the order of their instance numbers")
        elif not frames[0].gap and not options.axes:
            warn(f"{path} does not say what its frames are, so they are guessed to be z; {option('axes')} overrides")
        return [[dataclasses.replace(frame, position=None) for frame in frames]], "z"
    heights = np.array([frame.position for frame in frames]) @ _normal(frames[0])
    if one_file and (np.diff(heights) < -_SAME_PLACE).all():  # the file's own order; the affine tells the direction
        return [frames], "z"
    order = np.argsort(heights, kind="stable")
    runs = np.split(order, np.flatnonzero(np.diff(heights[order]) > _SAME_PLACE) + 1)
    places = [_repeats(path, [frames[number] for number in sorted(run)]) for run in runs]
    fewest, most = min(places, key=len), max(places, key=len)
    if len(fewest) != len(most):
        raise VoxkitError(
            f"{path} has {len(most)} slices at the place of {most[-1].file.path.name} but {len(fewest)} at that of "
            f"{fewest[0].file.path.name}; add the missing files, or move the extra ones away"
        )
    if len(most) > 1 and not options.axes:
        warn(
            f"{path} has {len(most)} slices at each place, which are guessed to be time points; "
            f"{option('axes')} overrides"
        )
    letters = "t" * (len(most) > 1) + "z" * (len(places) > 1)
    return [list(volume) for volume in zip(*places, strict=True)], letters


def _repeats(path: Path, frames: list[DicomFrame]) -> list[DicomFrame]:
    """The frames at one place in the order they were taken, without copies of a file."""
    kept: list[DicomFrame] = []
    for frame in sorted(frames, key=lambda frame: frame.counters):
        last = kept[-1] if kept else None
        twin = last and last.counters == frame.counters and last.file.path != frame.file.path
        if last and twin and filecmp.cmp(last.file.path, frame.file.path, shallow=False):
            warn(f"{path}: {frame.file.path.name} is a copy of {last.file.path.name}, so it is left out")
        else:
            kept.append(frame)
    return kept


def _metadata(path: Path, grid: list[list[DicomFrame]]) -> Metadata:
    first = grid[0][0]
    spacing = dict(zip("yx", first.pixel or (), strict=False)) | {"z": first.gap or 0.0, "t": first.file.seconds or 0.0}
    affine = positions = None
    if first.position:
        origins, normal = np.array([frame.position for frame in grid[0]]), _normal(first)
        step = (origins[-1] - origins[0]) / (len(origins) - 1) if len(origins) > 1 else normal * (first.gap or 1.0)
        spacing["z"] = float(f"{abs(step @ normal):.9g}")
        if first.orientation:
            across = np.reshape(first.orientation, (2, 3)) * np.array(first.pixel or (1, 1))[::-1, None]
            affine = affine_from([*across, step], origins[0], FROM_LPS)
        if len(origins) > 1 and _warn_if_irregular(path, origins, step, normal):
            positions = (origins * FROM_LPS + 0.0).tolist()
    pairs = [list(frame.scaling) for volume in grid for frame in volume]
    uniform = all(pair == pairs[0] for pair in pairs)
    slope, intercept = pairs[0] if uniform else (1.0, 0.0)
    return Metadata(
        spacing,
        {axis: "second" if axis == "t" else "millimeter" for axis in spacing},
        affine,
        slope=slope,
        intercept=intercept,
        slice_scaling=None if uniform else pairs,
        positions=positions,
        extra={"dicom": first.file.kept},
    )


def _warn_if_irregular(path: Path, origins: np.ndarray, step: np.ndarray, normal: np.ndarray) -> bool:
    gaps, mean = np.abs(np.diff(origins @ normal)), abs(step @ normal)
    slack = max(_TOLERANCE * mean, 2 * _SAME_PLACE)
    uneven = np.ptp(gaps) > 2 * slack
    if uneven:
        warn(
            f"{path} has uneven slice steps, from {gaps.min():.4g} to {gaps.max():.4g} mm, so slices may be missing; "
            "the z spacing is their mean, and each position is kept"
        )
    drifts = np.linalg.norm(np.cross(origins - origins[0], normal), axis=1)
    tilted = drifts.max() > max(slack, 1e-3 * gaps.sum())
    if tilted:
        degrees = np.degrees(np.arctan2(drifts.max(), gaps.sum()))
        warn(f"{path} has a gantry tilt of {degrees:.1f}°, so its stack is sheared; each slice's position is kept")
    return bool(uneven or tilted)
