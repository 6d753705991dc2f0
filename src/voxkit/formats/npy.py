"""NumPy's .npy. It names no axes and holds no metadata."""

from pathlib import Path

from numpy.lib import format as npy

from voxkit.core.geometry import on_axes
from voxkit.core.metadata import Metadata
from voxkit.core.source import Source
from voxkit.formats.common.binary import PlainBytes, RawArray
from voxkit.formats.common.export import warn_of_losses, write_planes
from voxkit.formats.common.file_source import FileSource, Stack, unnamed_letters
from voxkit.formats.common.read_options import ReadOptions
from voxkit.runtime.streaming import read_planes


def open_source(path: Path, options: ReadOptions) -> Source:
    with path.open("rb") as file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, fortran, dtype = read_header(file)
        stored = RawArray(PlainBytes(path, file.tell()), shape[::-1] if fortran else shape, dtype)
    array = Stack((), shape, dtype, lambda _, box: stored[box[::-1]].T, stored.chunks[::-1]) if fortran else stored
    return FileSource(path, "a NumPy array", array, unnamed_letters(shape), options, Metadata())


def write(source: Source, path: Path) -> None:
    meta = source.meta
    losses: dict[str, object] = {"the spacing": meta.units.keys() - {"t"}, "the orientation and position": meta.affine}
    losses["that it went through lossy coding"] = "lossy" in meta.extra
    warn_of_losses(source, ".npy", "", [text for text, lost in losses.items() if lost])
    header = {"descr": source.dtype.newbyteorder("<").str, "fortran_order": False}
    with path.open("wb") as file:
        npy.write_array_header_1_0(file, header | {"shape": on_axes(source.shape, source.axes)})
        write_planes(file, read_planes(source, "tcz"))
