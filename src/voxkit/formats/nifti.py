"""NIfTI-1 and -2. Values stay as stored; the scaling travels as metadata."""

import threading
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.arrayproxy import ArrayProxy
from nibabel.openers import ImageOpener

from voxkit.errors import VoxkitError
from voxkit.formats.request import Request, reading
from voxkit.formats.units import METERS, unit_names
from voxkit.streaming import read_planes
from voxkit.volume import ArraySource, Box, Metadata, Source

_SPACE = {"meter": "meter", "millimeter": "mm", "micrometer": "micron"}
_TIME = {"second": "sec", "millisecond": "msec", "microsecond": "usec"}


class _Voxels:
    """The file's array with its axes reversed, so that x is last."""

    def __init__(self, path: Path, image: Any, shape: tuple[int, ...]) -> None:
        self._path, self._lock = path, threading.Lock()
        self.shape, self.dtype = shape[::-1], image.get_data_dtype()
        self.file: Any = ImageOpener(str(path))  # kept open: a compressed file can only be read on from where it is
        self._proxy = ArrayProxy(self.file.fobj, (shape, self.dtype, image.dataobj.offset), mmap=False)

    def __getitem__(self, box: Box) -> np.ndarray:
        with self._lock, reading(self._path, "NIfTI"):
            return self._proxy[box[::-1]].T


class _NiftiSource(ArraySource):
    def close(self) -> None:
        self._array.file.close()


def open_source(path: Path, request: Request) -> Source:
    with reading(path, "NIfTI"):
        image: Any = nibabel.load(path)
        if len(image.shape) > 5 or image.get_data_dtype().names:
            raise VoxkitError(f"{path} holds {image.shape} of {image.get_data_dtype()}; split it into plain volumes")
        kept = [(axis, size) for axis, size in zip("xyztc", image.shape, strict=False) if size > 1 or axis in "xyz"]
        order, shape = "".join(axis for axis, _ in kept), tuple(size for _, size in kept)
        zooms = zip("xyzt", image.header.get_zooms(), strict=False)
        spacing = {axis: float(step) for axis, step in zooms if axis in order and 0 < step < np.inf}
        space, time = image.header.get_xyzt_units()
        units = unit_names({axis: time if axis == "t" else space for axis in spacing})
        affine = image.affine.tolist() if image.header["sform_code"] or image.header["qform_code"] else None
        meta = Metadata(spacing, units, affine, slope=float(image.dataobj.slope), intercept=float(image.dataobj.inter))
        source = _NiftiSource(str(path), _Voxels(path, image, shape), request.axes or order[::-1], meta, [path])
    source.grain = (1, 1, 1, *source.shape[3:])
    return source


def write(source: Source, path: Path) -> None:
    (times, channels, *space), meta = source.shape, source.meta
    shape = (*space[::-1], times, channels)[: 5 if channels > 1 else 4 if "t" in source.axes else 3]
    header: Any = nibabel.Nifti1Header() if max(shape) < 2**15 else nibabel.Nifti2Header()
    if source.dtype.char in "?e":
        raise VoxkitError(f"NIfTI cannot hold the {source.dtype} of {source.name}; write a .tif instead")
    header.set_data_dtype(source.dtype)
    header.set_data_shape(shape)
    unit = meta.units.get("x")
    target = unit if unit in _SPACE or unit is None else "micrometer"
    steps = [meta.spacing.get(axis, 1.0) for axis in "xyztc"]
    for index, axis in enumerate("xyz"):
        if target and axis in meta.units:
            steps[index] *= METERS[meta.units[axis]] / METERS[target]
    if meta.affine:
        header.set_sform(np.array(meta.affine), "aligned")
    header.set_zooms(steps[: len(shape)])
    header.set_xyzt_units(_SPACE.get(target or ""), _TIME.get(meta.units.get("t", "")))
    header.set_slope_inter(meta.slope, meta.intercept)
    file: Any = ImageOpener(str(path), "wb")
    with file:
        header.write_to(file)
        file.write(bytes(int(header.get_data_offset()) - file.tell()))
        for plane in read_planes(source, "ctz"):
            file.write(plane.tobytes())
