"""HDF5 files that are not stores: any dataset, with the axes and spacing that its attributes give."""

import contextlib
import json
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from voxkit.core.errors import VoxkitError
from voxkit.core.location import Location
from voxkit.core.metadata import Metadata
from voxkit.core.source import Source
from voxkit.formats.common.export import KEY, unpack
from voxkit.formats.common.file_source import FileSource, letters_of
from voxkit.formats.common.read_options import ReadOptions
from voxkit.formats.common.selection import Choice, choose, sizes
from voxkit.formats.hdf5 import layouts
from voxkit.formats.hdf5.layouts import Hdf5Image, require_readable, text_of

with contextlib.suppress(ImportError):
    import hdf5plugin  # noqa: F401 (registers LZ4, Blosc, zstd and more, where it is installed)


def open_source(path: Path, options: ReadOptions) -> Source:
    holder, xml = layouts.paired_files(path)
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(h5py.File(holder, "r", locking=False))
        named = file.get(options.select) if options.select else None
        if isinstance(named, h5py.Dataset):
            image = describe_dataset(path, named)
            image = image._replace(**layouts.describe_cells(named, xml))
        else:
            choices = layouts.imaris(path, file) or layouts.big_data_viewer(path, file, xml)
            image = choose(path, choices or _datasets(path, file), options.select, "datasets").value()
        files = [holder, *([xml] if xml else [])]
        own = KEY in getattr(image.array, "attrs", ())
        source = FileSource(
            path, "HDF5", image.array, image.letters, options, image.meta, files, close=stack.pop_all().close
        )
        source.checksummed = own
        return source


def _datasets(path: Path, file: h5py.File) -> list[Choice]:
    found: dict[str, h5py.Dataset] = {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.ndim > 1 and item.dtype.kind in "biufc":
            found[name] = item

    if KEY in getattr(file.get("volume"), "attrs", ()):  # the rest are its coarser levels
        note("volume", file["volume"])
    else:
        file.visititems(note)
    return [
        Choice(name, f"{sizes(item.shape)} {item.dtype.name}", lambda item=item: describe_dataset(path, item))
        for name, item in found.items()
    ]


def describe_dataset(path: Location, dataset: h5py.Dataset) -> Hdf5Image:
    if not dataset.shape:
        raise VoxkitError(f"{path}: {dataset.name} is a single value, not an image; select another dataset")
    require_readable(path, dataset)
    attributes = dataset.attrs
    names: Any = attributes.get("axes", attributes.get("DIMENSION_LABELS", ()))
    if "axistags" in attributes:  # of ilastik and VIGRA
        names = [axis["key"] for axis in json.loads(attributes["axistags"])["axes"]]
    names = text_of(names) if isinstance(names, str | bytes) else [text_of(name) for name in names]
    letters, meta = letters_of(names, dataset.shape), Metadata()
    if "element_size_um" in attributes:  # of Fiji
        steps = dict(zip("xyz", np.ravel(attributes["element_size_um"]).astype(float).tolist()[::-1], strict=False))
        meta = Metadata(steps, dict.fromkeys(steps, "micrometer"))
    if np.shape(steps := attributes.get("spacing")) == (dataset.ndim,):
        order = "tczyx"[-dataset.ndim :] if set(letters) == {"?"} else letters
        own = {axis: float(str(step)) for axis, step in zip(order, steps, strict=False)}
        meta = Metadata(own) if KEY in attributes or not meta.spacing else meta
    return Hdf5Image(dataset, letters, unpack(attributes.get(KEY), meta)[0])
