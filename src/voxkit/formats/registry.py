"""Which module reads or writes a path.

A reader module has `open_source(path, options) -> Source`; a writer has `write(source, path)`.
"""

import importlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from voxkit.core.errors import UsageError, VoxkitError, warn
from voxkit.core.source import Source
from voxkit.formats.common.file_set import IMAGE_SUFFIXES, is_dicom, is_glob, is_zarr, members
from voxkit.formats.common.read_options import ReadOptions, reading


class _Format(NamedTuple):
    kind: str
    suffixes: tuple[str, ...]
    selects: bool = False  # one file can hold several volumes
    magic: tuple[bytes, ...] = ()


_READERS = {
    "tiff": _Format("TIFF", (".tif", ".tiff", ".lsm", ".btf", ".tf8", ".stk", ".ome"), True, (b"II*\0", b"MM\0*")),
    "slices": _Format("an image", (".png", ".jpg", ".jpeg", ".bmp"), False, (b"\x89PNG", b"\xff\xd8\xff")),
    "nifti": _Format("NIfTI", (".nii", ".nii.gz", ".nii.bz2", ".hdr", ".hdr.gz", ".img", ".img.gz")),
    "dicom": _Format("DICOM", (".dcm", ".dicom", ".ima"), True),
    "nrrd": _Format("NRRD", (".nrrd", ".nhdr"), False, (b"NRRD",)),
    "metaimage": _Format("MetaImage", (".mha", ".mhd")),
    "mrc": _Format("MRC", (".mrc", ".mrc.gz", ".mrcs", ".map", ".map.gz", ".ccp4", ".rec", ".st", ".ali")),
    "czi": _Format("CZI", (".czi",), True),
    "nd2": _Format("ND2", (".nd2",), True),
    "lif": _Format("LIF", (".lif",), True),
    "hdf5": _Format("HDF5", (".h5", ".hdf5", ".hdf", ".he5", ".ims", ".xml"), True, (b"\x89HDF",)),
    "zarr": _Format("Zarr", (), True),
    "npy": _Format("a NumPy array", (".npy",)),
    "raw": _Format("raw voxels", ()),
}
_FAMILIES = {name: f"{name}.reader" for name in ("tiff", "slices", "dicom", "hdf5", "zarr")}
_WRITERS = {".tif": "tiff.writer", ".tiff": "tiff.writer", ".nii": "nifti", ".nii.gz": "nifti", ".nrrd": "nrrd"}
_WRITERS |= {".mrc": "mrc", ".npy": "npy"}


def open_file(path: Path, options: ReadOptions) -> Source:
    """Open a file, a folder or a glob. The request's spacing and unit are left to the caller."""
    with reading(path, "a volume"):
        module = _reader_of(path, options)
    form = _READERS[module]
    if options.select not in (None, "0") and not form.selects:
        raise UsageError(f"{path} holds one volume; leave --select out")
    with reading(path, form.kind):
        try:
            source: Source = importlib.import_module(f"voxkit.formats.{_FAMILIES.get(module, module)}").open_source(
                path, options
            )
        except MemoryError:
            raise ValueError("its header claims more than fits in memory") from None
    return source


def _reader_of(path: Path, options: ReadOptions) -> str:
    if not path.exists() and not is_glob(path):
        raise VoxkitError(f"{path} does not exist; check the name and the folder")
    name = path.name.lower()
    by_suffix = next((module for module, form in _READERS.items() if name.endswith(form.suffixes)), None)
    if options.shape or options.dtype:
        if (by_suffix and not name.endswith((".img", ".img.gz", ".rec"))) or is_zarr(path):
            raise UsageError(f"{path} knows its shape and type; --shape and --dtype are for raw files")
        return "raw"
    if not path.is_file():
        return "zarr" if is_zarr(path) else _reader_of_set(path)
    if by_suffix:
        return by_suffix
    with path.open("rb") as file:
        start = file.read(8)
    sniffed = "dicom" if is_dicom(path) else next((m for m, f in _READERS.items() if start.startswith(f.magic)), None)
    if sniffed is None:
        kinds = ", ".join(form.suffixes[0] for form in _READERS.values() if form.suffixes)
        raise VoxkitError(
            f"{path} is in no format that voxkit knows ({kinds}); for raw voxels give --shape and --dtype"
        )
    return sniffed


def _reader_of_set(path: Path) -> str:
    files = members(path)
    images = [file for file in files if file.suffix.lower() in IMAGE_SUFFIXES]
    dicoms = [file for file in files if file.suffix.lower() not in IMAGE_SUFFIXES and is_dicom(file)]
    if len(dicoms) >= max(1, len(images)):
        return "dicom"
    if dicoms:
        warn(f"{path} holds more image files than DICOM files, so those are left out; a glob can pick them")
    if images:
        from voxkit.formats.tiff.reader import set_leader

        return "tiff" if set_leader(path) else "slices"
    if path.is_dir() and any(map(is_dicom, members(path, deep=True))):
        return "dicom"
    raise VoxkitError(f"{path} holds no slices; voxkit looks for DICOM and {', '.join(IMAGE_SUFFIXES)} files")


def find_writer(path: Path) -> Callable[..., None]:
    """A function of a source and a path. A name without a suffix is a folder of slices. Zarr and HDF5 are apart."""
    module = next((module for suffix, module in _WRITERS.items() if path.name.lower().endswith(suffix)), None)
    if module is None and path.suffix and not path.is_dir():
        raise UsageError(
            f"{path}: voxkit does not write that format; end the name in {', '.join(_WRITERS)}, .zarr, .h5, "
            "or give it no suffix for a folder of slices"
        )
    loaded = importlib.import_module(f"voxkit.formats.{module or 'tiff.writer'}")
    write: Callable[..., None] = loaded.write if module else loaded.write_folder
    return write
