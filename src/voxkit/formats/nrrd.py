"""NRRD, attached or detached. pynrrd parses the header; it reads voxels only all at once, so they are read here."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from voxkit.core.geometry import AXES, Shape
from voxkit.core.metadata import Metadata
from voxkit.core.ngff import translation
from voxkit.core.source import Source
from voxkit.formats import dwmri
from voxkit.formats.common.affine import FROM_LPS, affine_from, in_unit
from voxkit.formats.common.binary import CompressedBytes, PlainBytes, RawArray
from voxkit.formats.common.detached import data_files, spread_over
from voxkit.formats.common.export import KEY, pack, require_dtype, unpack, warn_of_losses, write_planes
from voxkit.formats.common.file_source import FileSource
from voxkit.formats.common.read_options import ReadOptions
from voxkit.formats.common.units import symbol, unit_names
from voxkit.runtime.streaming import read_planes

_SPELLINGS = {
    "int8": "signed char,int8_t",
    "uint8": "uchar,unsigned char,uint8_t",
    "int16": "short,short int,signed short,signed short int,int16_t",
    "uint16": "ushort,unsigned short,unsigned short int,uint16_t",
    "int32": "int,signed int,int32_t",
    "uint32": "uint,unsigned int,uint32_t",
    "int64": "longlong,long long,long long int,signed long long,signed long long int,int64_t",
    "uint64": "ulonglong,unsigned long long,unsigned long long int,uint64_t",
    "float32": "float",
    "float64": "double",
}
_TYPES = {word: name for name, words in _SPELLINGS.items() for word in (name, *words.split(","))}
_METHODS = {"gzip": "deflate", "gz": "deflate", "bzip2": "bzip2", "bz2": "bzip2"}
_SIGNS = {
    "right-anterior-superior": (1, 1, 1),
    "left-anterior-superior": (-1, 1, 1),
    "left-posterior-superior": FROM_LPS,
}
_SIGNS |= {"ras": (1, 1, 1), "las": (-1, 1, 1), "lps": FROM_LPS}
_MOST_HEADER_BYTES = 1 << 26


def open_source(path: Path, options: ReadOptions) -> Source:
    import nrrd

    lines, field, listed, end = _split_header(path)
    header = nrrd.read_header(lines)
    if absent := {"type", "sizes", "encoding"} - set(header):
        raise ValueError(f"its header lacks {', '.join(sorted(absent))}")
    shape, dtype = tuple(map(int, header["sizes"]))[::-1], np.dtype(_TYPES[header["type"].lower()])
    encoding = header["encoding"].lower()
    skip, skipped_lines = (int(header.get(f"{what} skip", header.get(f"{what}skip", 0))) for what in ("byte", "line"))
    if encoding not in ("raw", "ascii", "text", "txt", *_METHODS):
        raise ValueError(f"its encoding is {encoding}")
    if dtype.itemsize > 1 and encoding in ("raw", *_METHODS):
        dtype = np.dtype({"little": "<", "big": ">"}[header["endian"].lower()] + dtype.char)

    def open_piece(file: Path, piece: Shape) -> Any:
        size = math.prod(piece) * dtype.itemsize  # a skip of -1 means that these are the last bytes
        with file.open("rb") as stream:
            stream.seek(end if field is None else 0)
            all(stream.readline() for _ in range(skipped_lines))
            start = stream.tell()
            if encoding in _METHODS:
                packed = CompressedBytes(file, start, _METHODS[encoding])
                return RawArray(packed, piece, dtype, packed.length() - size if skip == -1 else skip)
            if encoding != "raw":
                return np.array(stream.read()[skip:].replace(b",", b" ").split()).astype(dtype).reshape(piece)
        last = file.stat().st_size - size
        return RawArray(PlainBytes(file, max(start, last) if skip == -1 else start + skip), piece, dtype)

    files = [] if field is None else data_files(path, field, listed)
    letters = _letters(header, len(shape))
    diffusion = dwmri.keys_in(header)
    if diffusion and len(others := set(letters) - set("xyz")) == 1:  # its volumes, which NIfTI counts along t
        letters = letters.replace(others.pop(), "t")
    meta, axes = unpack(header.get(KEY), _metadata(header, letters))
    array = spread_over([path] if field is None else files, shape, open_piece)
    if diffusion:
        count = shape[::-1][letters.index("t")] if "t" in letters else 1
        meta = dwmri.with_diffusion(meta, header, _SIGNS.get(_space(header)), count)
    flat = axes and "z" not in axes and "z" in letters and not options.axes and shape[::-1][letters.index("z")] == 1
    letters = letters.replace("z", "p") if flat else letters
    return FileSource(path, "NRRD", array, letters[::-1], options, meta, [path, *files], position=(0,) * bool(flat))


def _space(header: dict[str, Any]) -> str:
    return str(header.get("space", "")).lower().removesuffix("-time")


def _split_header(path: Path) -> tuple[list[str], str | None, list[str], int]:
    """The lines for pynrrd, then what it would mangle: the data file's name and a list after it. Last, the size."""
    lines: list[str] = []
    field, listed = None, []
    with path.open("rb") as file:
        while file.tell() < _MOST_HEADER_BYTES and (line := file.readline(_MOST_HEADER_BYTES).strip()):
            text = line.decode(errors="surrogateescape")
            if field and field.split()[0] == "LIST":
                listed.append(text)
            elif text.startswith(("data file:", "datafile:")):
                field = text.partition(":")[2].strip()
            else:
                lines.append(text)
        return lines, field, listed, file.tell()


def _per_axis(header: dict[str, Any], key: str, count: int) -> list[Any]:
    values = list(header.get(key, ()))
    return values if len(values) == count else [None] * count


def _letters(header: dict[str, Any], count: int) -> str:
    """Fastest first. The axes in space are x, y and z in turn."""
    labels = [str(label).lower() for label in _per_axis(header, "labels", count)]
    letters, space = "", iter("xyz")
    for kind, direction, label in zip(
        _per_axis(header, "kinds", count), _directions(header, count), labels, strict=True
    ):
        kind = str(kind).lower()
        if kind in ("rgb-color", "rgba-color", "3-color", "4-color"):
            letters += "s"
        elif kind == "time" or label in ("t", "c"):
            letters += "t" if kind == "time" else label
        elif kind in ("domain", "space", "none", "???") and (direction is not None or "space directions" not in header):
            letters += next(space, "?")
        else:
            letters += "?" if kind in ("list", "domain", "none", "???") else "c"
    return letters


def _directions(header: dict[str, Any], count: int) -> list[np.ndarray | None]:
    vectors = _per_axis(header, "space directions", count)
    return [None if vector is None or np.isnan(vector).any() else np.asarray(vector, float) for vector in vectors]


def _metadata(header: dict[str, Any], letters: str) -> Metadata:
    count = len(letters)
    steps = dict(zip(letters, _per_axis(header, "spacings", count), strict=True))
    spacing = {axis: float(step) for axis, step in steps.items() if step is not None and math.isfinite(step)}
    vectors = {a: v for a, v in zip(letters, _directions(header, count), strict=True) if v is not None and a in "xyz"}
    spacing |= {axis: float(np.linalg.norm(vector)) for axis, vector in vectors.items()}
    units = unit_names(dict(zip(letters, _per_axis(header, "units", count), strict=True)))
    units |= unit_names(dict(zip("xyz", header.get("space units", ()), strict=False)))
    signs, affine = _SIGNS.get(_space(header)), None
    if (
        not signs and KEY not in header and np.nan_to_num(header.get("space origin", 0)).any()
    ):  # ITK's own space, where none is named
        signs = FROM_LPS
    if signs and len(vectors) > 1:
        affine = affine_from([v[:3] for v in vectors.values()], header.get("space origin", ())[:3], signs)
    return Metadata(spacing, units, affine)


def write(source: Source, path: Path) -> None:
    require_dtype(source, "NRRD", " ".join(_SPELLINGS))
    rgb = source.meta.rgb and source.shape[1] in (3, 4)
    # ITK wants as many axes in space as space has, so a placed slice gets a z of size 1.
    axes = source.axes + "zyx" * bool(source.meta.affine)
    order = "".join(axis for axis in ("cxyzt" if rgb else "xyzct") if axis in axes)
    space = dwmri.kept_space(source.meta)
    space = space if space in _SIGNS else "right-anterior-superior"
    frame, keys = dwmri.fields_for(source, _SIGNS[space])
    warn_of_losses(source, "NRRD", "time" + " gradients" * bool(keys))
    kinds = {"c": f"{'RGBA'[: source.shape[1]]}-color" if rgb else "list", "t": "list"}
    fields = {
        "type": _SPELLINGS[source.dtype.name] if source.dtype.kind == "f" else source.dtype.name,
        "dimension": len(order),
        "sizes": " ".join(str(source.shape[AXES.index(axis)]) for axis in order),
        "kinds": " ".join(kinds.get(axis, "domain") for axis in order),
        "labels": " ".join(f'"{axis}"' for axis in order),
        **_geometry(source.meta, order, space),
        **frame,
        "endian": "little",
        "encoding": "raw",
    }
    lines = ["NRRD0005", *(f"{key}: {value}" for key, value in fields.items())]
    lines += [*(f"{key}:={value}" for key, value in (keys | {KEY: pack(source)}).items()), "", ""]
    planes = (np.moveaxis(p, 0, -1) for p in read_planes(source, "tz")) if rgb else read_planes(source, "tcz")
    with path.open("wb") as file:
        file.write("\n".join(lines).encode("ascii"))
        write_planes(file, planes)


def _geometry(meta: Metadata, order: str, space: str) -> dict[str, str]:
    """An axis has a direction in space, or a step and a unit of its own, never both."""

    def vector(column: int) -> str:
        return dwmri.vector_text(np.array(meta.affine)[:3, column] * _SIGNS[space])

    def unit(axis: str) -> str:
        name = meta.units.get(axis)
        return f'"{(symbol(name).replace("µ", "u") if name != "angstrom" else name) if name else ""}"'

    fields, placed = {}, "xyz" if meta.affine else ""
    if placed:
        meta = in_unit(meta, meta.units.get("x"))
        fields["space"] = space
        fields["space directions"] = " ".join(vector(placed.index(a)) if a in placed else "none" for a in order)
        fields["space origin"] = vector(3)
    elif any(translation(meta).get(axis) for axis in "zyx"):
        meta, placed = in_unit(meta, meta.units.get("x")), "".join(axis for axis in order if axis in "xyz")
        steps = dict(zip(placed, np.diag([abs(meta.spacing.get(axis, 1.0)) for axis in placed]), strict=True))
        fields["space dimension"] = str(len(placed))
        fields["space directions"] = " ".join(dwmri.vector_text(steps[a]) if a in placed else "none" for a in order)
        fields["space origin"] = dwmri.vector_text([translation(meta).get(axis, 0.0) for axis in placed])
    if placed and "x" in meta.units:
        fields["space units"] = " ".join([unit("x")] * len(placed))
    if own := [axis for axis in order if axis in meta.spacing and axis not in placed]:
        fields["spacings"] = " ".join(repr(float(meta.spacing[axis])) if axis in own else "nan" for axis in order)
    if any(axis in meta.units for axis in own):
        fields["units"] = " ".join(unit(axis) if axis in own else '""' for axis in order)
    return fields
