"""Philips's PAR/REC. nibabel parses the header and knows its geometry; the slices are sorted and read here."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import parrec

from voxkit.core.errors import VoxkitError, option, warn
from voxkit.core.geometry import Box, Shape
from voxkit.core.metadata import Metadata
from voxkit.core.source import Source
from voxkit.formats.common.binary import PlainBytes, RawArray
from voxkit.formats.common.errors import missing_member
from voxkit.formats.common.file_source import FileSource, Stack
from voxkit.formats.common.read_options import ReadOptions
from voxkit.formats.common.selection import Choice, choose, sizes
from voxkit.formats.common.sidecars import LEAST_VOLUME_SECONDS, LEAST_WEIGHTING, make_sidecars

_KINDS = {0: "magnitude", 1: "real", 2: "imaginary", 3: "phase"}
_TRACE = 1000  # stands for the kind of an image that is weighted in no direction


def _partner(path: Path, suffix: str) -> Path:
    names = [path.with_suffix(ending) for ending in (suffix.upper(), suffix)]
    if (found := path if path.suffix.lower() == suffix else next(filter(Path.is_file, names), None)) is None:
        raise missing_member(path, names[0].name)
    return found


def open_source(path: Path, options: ReadOptions) -> Source:
    head, body = _partner(path, ".par"), _partner(path, ".rec")
    with head.open(encoding="latin-1") as file, warnings.catch_warnings(action="ignore"):
        general, rows = parrec.parse_PAR_header(file)
        try:
            header = parrec.PARRECHeader(general, rows)
            affine = header.get_affine()
        except parrec.PARRECError as error:
            cause = " ".join(str(error).split())[:120]
            raise VoxkitError(f"{head} does not describe one whole, even stack ({cause}); export it as DICOM") from None
    part = _chosen(path, general, rows, options)
    grid = _arranged(path, part.value)
    shape = (int(rows["index in REC file"].max()) + 1, *header.get_data_shape()[1::-1])
    slices = RawArray(PlainBytes(body), shape, header.get_data_dtype())
    if rows["index in REC file"].min() < 0:
        raise ValueError("it has a negative index")
    letters, numbers = ("tzyx", grid["index in REC file"]) if len(grid) > 1 else ("zyx", grid[0]["index in REC file"])

    def read(index: Shape, box: Box) -> np.ndarray:
        return slices[(slice(numbers[index], numbers[index] + 1), *box)][0]

    array = Stack(numbers.shape, shape[1:], slices.dtype, read)
    meta = _metadata(general, grid, affine)
    if meta.extra["sidecars"].keys() & {".bval", ".bvec"} == {".bval"}:
        warn(f"{head} gives no gradient directions, so it gets no .bvec; export it as PAR 4.1 or later, or as DICOM")
    source = FileSource(path, "PAR/REC", array, letters, options, meta, [head, body])
    source.omitted = ("other echoes or kinds of image",) * (grid.size < len(rows))
    return source


def _chosen(path: Path, general: dict[str, Any], rows: np.ndarray, options: ReadOptions) -> Choice:
    kinds = rows["image_type_mr"].copy()
    if general["diffusion"] and "diffusion" in (rows.dtype.names or ()):
        weighted, directed = rows["diffusion_b_factor"] > LEAST_WEIGHTING, rows["diffusion"].any(axis=1)
        kinds[weighted & ~directed & (kinds == 0) & (weighted & directed).any()] = _TRACE
    keys = np.column_stack([kinds, rows["scanning sequence"], rows["echo number"]])
    distinct, choices = np.unique(keys, axis=0), []
    for key in distinct:
        kind, sequence, echo = key.tolist()
        words = [f"echo {echo}"] * (len(set(keys[:, 2])) > 1)
        words += [(_KINDS | {_TRACE: "trace"}).get(kind, f"type {kind}")] * (len(set(kinds)) > 1)
        words += [f"sequence {sequence}"] * (len(set(keys[kinds == kind, 1])) > 1)
        own = rows[(keys == key).all(axis=1)]
        choices.append(Choice(" ".join(words), sizes((len(own), *own[0]["recon resolution"][::-1])), own))
    if options.select is None and distinct[1:, 0].tolist() == [_TRACE]:
        warn(f"{path} also holds computed images (trace), which are left out; {option('select')} opens them")
        return choices[0]
    return choose(path, choices, options.select, "echoes or kinds of image")


def _arranged(path: Path, rows: np.ndarray) -> np.ndarray:
    """By t and z. What these counters do not order, such as diffusion directions, stays in the file's order."""
    counters = ("cardiac phase number", "label type", "dynamic scan number", "slice number")
    rows = rows[np.lexsort([rows[name] for name in counters if name in (rows.dtype.names or ())])]
    counts = np.unique(rows["slice number"], return_counts=True)[1]
    if np.ptp(counts):
        raise VoxkitError(f"{path} has more images of some slices than of others; export the scan again")
    return rows.reshape(len(counts), -1).T


def _metadata(general: dict[str, Any], grid: np.ndarray, affine: np.ndarray) -> Metadata:
    first, repetition = grid[0, 0], float(np.ravel(general["repetition_time"])[0]) / 1000
    lengths = np.linalg.norm(affine[:3, :3], axis=0)
    affine[:3, 3] += affine[:3, 2] * (first["slice number"] - 1)
    spacing = {axis: float(f"{step:.7g}") for axis, step in zip("xyz", lengths, strict=True)}
    if repetition >= LEAST_VOLUME_SECONDS:
        spacing["t"] = repetition
    for name, seconds in (("dyn_scan_begin_time", 1), ("trigger_time", 1e-3)):
        steps = np.diff(grid[name][:, 0]) * seconds
        if len(steps) and steps.min() > 1.5 * spacing.get("t", 0) and np.ptp(steps) <= 0.2 * steps.mean():
            spacing["t"] = round(float(steps.mean()), 6)
    fields = {"Modality": "MR", "Manufacturer": "Philips", "RepetitionTime": repetition}
    fields |= {"EchoTime": float(first["echo_time"]) / 1000, "FlipAngle": float(first["image_flip_angle"])}
    fields |= {"InversionTime": float(first["Inversion delay"]) / 1000}
    b_values = gradients = None
    if general["diffusion"] and grid["diffusion_b_factor"].any() and first["image_type_mr"] in _KINDS:
        b_values = grid["diffusion_b_factor"][:, 0]
        if "diffusion" in (grid.dtype.names or ()):  # toward posterior, superior, left
            in_patient = grid["diffusion"][:, 0] @ parrec.PSL_TO_RAS[:3, :3].T
            gradients = in_patient @ (affine[:3, :3] / lengths) * (b_values > 0)[:, None]
    sidecars = make_sidecars({name: value for name, value in fields.items() if value}, b_values, gradients, affine)
    pairs = np.column_stack([grid["rescale slope"].ravel(), grid["rescale intercept"].ravel()]).tolist()
    uniform = all(pair == pairs[0] for pair in pairs)
    slope, intercept = pairs[0] if uniform else (1.0, 0.0)
    return Metadata(
        spacing,
        {axis: "second" if axis == "t" else "millimeter" for axis in spacing},
        affine.tolist(),
        slope=slope,
        intercept=intercept,
        slice_scaling=None if uniform else pairs,
        extra={"sidecars": sidecars},
    )
