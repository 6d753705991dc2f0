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
from voxkit.formats.common.file_set import IMAGE_SUFFIXES, STACK_SUFFIXES, is_glob, is_zarr, members
from voxkit.formats.common.read_options import ReadOptions
from voxkit.formats.dicom import detection
from voxkit.formats.dicom.detection import holds_dicom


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
_DICOM = _Format("dicom.reader", "DICOM", (*detection.SUFFIXES, ".dcm.gz"), selects=True)
_ZARR = _Format("zarr.reader", "Zarr", selects=True)
_STACKS = _Format("slices.stacks", "stacks")
_RAW = _Format("raw", "raw voxels")
_HDF5 = _Format(
    "hdf5.reader", "HDF5", (".h5", ".hdf5", ".hdf", ".he5", ".ims", ".xml"), selects=True, magic=(b"\x89HDF",)
)
_MINC = _Format("minc.reader", "MINC", (".mnc", ".mnc.gz", ".mnc.bz2", ".mnc2", ".minc"))
_PARREC = _Format("parrec", "PAR/REC", (".par",), selects=True)
_MRC_SUFFIXES = (".mrc", ".mrcs", ".map", ".ccp4", ".rec", ".st", ".ali")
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
    _MINC,
    _Format("mgh", "MGH", (".mgz", ".mgh", ".mgh.gz")),
    _PARREC,
    _Format("mrc", "MRC", tuple(s + packed for s in _MRC_SUFFIXES for packed in ("", ".gz", ".bz2")), (".mrc",)),
    _Format("czi", "CZI", (".czi",), selects=True),
    _Format("nd2", "ND2", (".nd2",), selects=True),
    _Format("lif", "LIF", (".lif",), selects=True),
    _HDF5,
    _Format("npy", "a NumPy array", (".npy",), (".npy",)),
)


def _load(module: str) -> Any:
    return importlib.import_module(f"voxkit.formats.{module}")


def open_file(path: Path, options: ReadOptions) -> Source:
    """Open a file, a folder or a glob. The options' spacing and unit are left to the caller."""
    with reading(path, "a volume"):
        form = _format_of(path, options)
        form = _MINC if form is _HDF5 and _load(_MINC.module).is_minc2(path) and options.select is None else form
    if form not in (_SLICES, _STACKS, _RAW) or path.is_file():
        refuse_pattern(path, options)
    if options.select not in (None, "0") and not form.selects:
        raise UsageError(f"{path} holds one volume; leave {option('select')} out")
    with reading(path, form.kind):
        try:
            source: Source = _load(form.module).open_source(path, options)
        except MemoryError:
            raise ValueError("its header claims more than fits in memory") from None
    return source


def refuse_pattern(name: object, options: ReadOptions) -> None:
    if options.pattern is not None:
        raise UsageError(f"{name} is no folder of images or raw files; leave {option('pattern')} out")


def _format_of(path: Path, options: ReadOptions) -> _Format:
    if not path.exists() and not is_glob(path):
        raise VoxkitError(f"{path} does not exist; check the name and the folder")
    name = path.name.lower()
    by_suffix = next((form for form in _FORMATS if name.endswith(form.suffixes)), None)
    if options.shape or options.dtype:
        if (by_suffix and not name.endswith((".img", ".img.gz", ".rec", ".rec.gz", ".rec.bz2"))) or is_zarr(path):
            raise UsageError(
                f"{path} knows its shape and type; {option('shape')} and {option('dtype')} are for raw files"
            )
        return _RAW
    if not path.is_file():
        return _ZARR if is_zarr(path) else _format_of_set(path, options)
    if name.endswith(".rec") and any(path.with_suffix(suffix).is_file() for suffix in (".PAR", ".par")):
        return _PARREC
    if by_suffix:
        return by_suffix
    with path.open("rb") as file:
        start = file.read(8)
    sniffed = _DICOM if holds_dicom(path) else next((f for f in _FORMATS if start.startswith(f.magic)), None)
    if sniffed is None:
        kinds = ", ".join(form.suffixes[0] for form in _FORMATS if form.suffixes)
        raise VoxkitError(
            f"{path} is in no format that voxkit knows ({kinds}); "
            f"for raw voxels give {option('shape')} and {option('dtype')}"
        )
    return sniffed


def _format_of_set(path: Path, options: ReadOptions) -> _Format:
    if options.pattern is not None and any(f.suffix.lower() in IMAGE_SUFFIXES for f in members(path, deep=True)):
        return _SLICES
    files = members(path)
    images = [file for file in files if file.suffix.lower() in IMAGE_SUFFIXES]
    dicoms = [file for file in files if file.suffix.lower() not in IMAGE_SUFFIXES and holds_dicom(file)]
    if len(dicoms) >= max(1, len(images)):
        return _DICOM
    if dicoms:
        warn(f"{path} holds more image files than DICOM files, so those are left out; a glob can pick them")
    if images:
        from voxkit.formats.tiff.reader import main_file

        return _TIFF if main_file(path) else _SLICES
    if path.is_dir() and any(map(holds_dicom, members(path, deep=True))):
        return _DICOM
    if any(file.name.lower().endswith(STACK_SUFFIXES) for file in files):
        return _STACKS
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
