"""Which module reads or writes a path.

A reader has `open_source(path, options) -> Source`; a writer has `write(source, path)`.
"""

import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from voxkit.core.errors import UsageError, VoxkitError, option, warn
from voxkit.core.source import Source
from voxkit.formats.common.errors import reading
from voxkit.formats.common.file_set import IMAGE_SUFFIXES, is_dicom, is_glob, is_zarr, members
from voxkit.formats.common.read_options import ReadOptions


class _Format(NamedTuple):
    module: str  # below `voxkit.formats`
    kind: str  # for messages
    suffixes: tuple[str, ...] = ()  # that it reads
    writes: tuple[str, ...] = ()  # the suffixes that it writes
    selects: bool = False  # one file can hold several volumes
    magic: tuple[bytes, ...] = ()


_TIFF = _Format(
    "tiff.reader",
    "TIFF",
    (".tif", ".tiff", ".lsm", ".btf", ".tf8", ".stk", ".ome"),
    selects=True,
    magic=(b"II*\0", b"MM\0*"),
)
_SLICES = _Format("slices.reader", "an image", (".png", ".jpg", ".jpeg", ".bmp"), magic=(b"\x89PNG", b"\xff\xd8\xff"))
_DICOM = _Format("dicom.reader", "DICOM", (".dcm", ".dicom", ".ima"), selects=True)
_ZARR = _Format("zarr.reader", "Zarr", selects=True)
_RAW = _Format("raw", "raw voxels")
_FORMATS = (
    _TIFF,
    _Format("tiff.writer", "TIFF", writes=(".tif", ".tiff")),
    _SLICES,
    _Format(
        "nifti", "NIfTI", (".nii", ".nii.gz", ".nii.bz2", ".hdr", ".hdr.gz", ".img", ".img.gz"), (".nii", ".nii.gz")
    ),
    _DICOM,
    _Format("nrrd", "NRRD", (".nrrd", ".nhdr"), (".nrrd",), magic=(b"NRRD",)),
    _Format("metaimage", "MetaImage", (".mha", ".mhd")),
    _Format("mrc", "MRC", (".mrc", ".mrc.gz", ".mrcs", ".map", ".map.gz", ".ccp4", ".rec", ".st", ".ali"), (".mrc",)),
    _Format("czi", "CZI", (".czi",), selects=True),
    _Format("nd2", "ND2", (".nd2",), selects=True),
    _Format("lif", "LIF", (".lif",), selects=True),
    _Format("hdf5.reader", "HDF5", (".h5", ".hdf5", ".hdf", ".he5", ".ims", ".xml"), selects=True, magic=(b"\x89HDF",)),
    _Format("npy", "a NumPy array", (".npy",), (".npy",)),
)


def _load(module: str) -> Any:
    return importlib.import_module(f"voxkit.formats.{module}")


def open_file(path: Path, options: ReadOptions) -> Source:
    """Open a file, a folder or a glob. The options' spacing and unit are left to the caller."""
    with reading(path, "a volume"):
        form = _format_of(path, options)
    if options.select not in (None, "0") and not form.selects:
        raise UsageError(f"{path} holds one volume; leave {option('select')} out")
    with reading(path, form.kind):
        try:
            source: Source = _load(form.module).open_source(path, options)
        except MemoryError:
            raise ValueError("its header claims more than fits in memory") from None
    return source


def _format_of(path: Path, options: ReadOptions) -> _Format:
    if not path.exists() and not is_glob(path):
        raise VoxkitError(f"{path} does not exist; check the name and the folder")
    name = path.name.lower()
    by_suffix = next((form for form in _FORMATS if name.endswith(form.suffixes)), None)
    if options.shape or options.dtype:
        if (by_suffix and not name.endswith((".img", ".img.gz", ".rec"))) or is_zarr(path):
            raise UsageError(
                f"{path} knows its shape and type; {option('shape')} and {option('dtype')} are for raw files"
            )
        return _RAW
    if not path.is_file():
        return _ZARR if is_zarr(path) else _format_of_set(path)
    if by_suffix:
        return by_suffix
    with path.open("rb") as file:
        start = file.read(8)
    sniffed = _DICOM if is_dicom(path) else next((form for form in _FORMATS if start.startswith(form.magic)), None)
    if sniffed is None:
        kinds = ", ".join(form.suffixes[0] for form in _FORMATS if form.suffixes)
        raise VoxkitError(
            f"{path} is in no format that voxkit knows ({kinds}); "
            f"for raw voxels give {option('shape')} and {option('dtype')}"
        )
    return sniffed


def _format_of_set(path: Path) -> _Format:
    files = members(path)
    images = [file for file in files if file.suffix.lower() in IMAGE_SUFFIXES]
    dicoms = [file for file in files if file.suffix.lower() not in IMAGE_SUFFIXES and is_dicom(file)]
    if len(dicoms) >= max(1, len(images)):
        return _DICOM
    if dicoms:
        warn(f"{path} holds more image files than DICOM files, so those are left out; a glob can pick them")
    if images:
        from voxkit.formats.tiff.reader import main_file

        return _TIFF if main_file(path) else _SLICES
    if path.is_dir() and any(map(is_dicom, members(path, deep=True))):
        return _DICOM
    raise VoxkitError(f"{path} holds no slices; voxkit looks for DICOM and {', '.join(IMAGE_SUFFIXES)} files")


def find_writer(path: Path) -> Callable[[Source, Path], None]:
    """A name without a suffix is a folder of slices. Zarr and HDF5 are written chunk by chunk, and are not here."""
    form = next((form for form in _FORMATS if path.name.lower().endswith(form.writes)), None)
    if form is None and path.suffix and not path.is_dir():
        suffixes = ", ".join(suffix for form in _FORMATS for suffix in form.writes)
        raise UsageError(
            f"{path}: voxkit does not write that format; end the name in {suffixes}, .zarr, .h5, "
            "or give it no suffix for a folder of slices"
        )
    write: Callable[[Source, Path], None] = _load(form.module).write if form else _load("tiff.writer").write_folder
    return write
