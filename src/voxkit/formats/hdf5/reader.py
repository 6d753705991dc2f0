"""HDF5 files that are not stores: any dataset, with the axes and spacing that its attributes give."""

import contextlib
import functools
import json
import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from voxkit.core.errors import VoxkitError
from voxkit.core.location import Location
from voxkit.core.metadata import Metadata
from voxkit.core.source import Source
from voxkit.formats.common.errors import missing_member
from voxkit.formats.common.export import KEY, unpack
from voxkit.formats.common.file_source import FileSource, letters_of
from voxkit.formats.common.levels import level_metadata
from voxkit.formats.common.omitted import listed, other_choices
from voxkit.formats.common.read_options import ReadOptions
from voxkit.formats.common.selection import Choice, choose, sizes
from voxkit.formats.hdf5 import layouts
from voxkit.formats.hdf5.layouts import Hdf5Image, require_readable, text_of
from voxkit.formats.hdf5.links import files_behind

with contextlib.suppress(ImportError):
    import hdf5plugin  # noqa: F401 (registers LZ4, Blosc, zstd and more, where it is installed)


def open_source(path: Path, options: ReadOptions) -> Source:
    holder, xml = layouts.paired_files(path)
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(h5py.File(holder.absolute(), "r", locking=False))
        named = file.get(options.select) if options.select else None
        if isinstance(named, h5py.Dataset):
            name = str(options.select).strip("/")
            image = describe_dataset(path, named)._replace(names=(name,), **layouts.describe_cells(named, xml))
            omitted = listed("other datasets", [other for other in _arrays(file) if other != name])
        else:
            choices = layouts.imaris(path, file) or layouts.big_data_viewer(path, file, xml) or _datasets(path, file)
            choice = choose(path, choices, options.select, "datasets")
            image, omitted = choice.value(), other_choices(choices, choice, "datasets")
            omitted += ("Imaris surfaces and spots",) * any(name in file for name in ("Scene", "Scene8"))
        files = [*files_behind(path, file, list(image.names)), *([xml] if xml else [])]
        if isinstance(image.array, h5py.Dataset):  # behind a link, it keeps another file open
            stack.callback(image.array.file.close)
        own = KEY in getattr(image.array, "attrs", ())
        source = FileSource(
            path, "HDF5", image.array, image.letters, options, image.meta, files, close=stack.pop_all().close
        )
        source.checksummed, source.omitted = own, omitted
        return source


def _arrays(file: h5py.File) -> dict[str, h5py.Dataset | h5py.ExternalLink]:
    """By name, the datasets that may be images. A link to a file that is not there stands for one."""
    if KEY in getattr(file.get("volume"), "attrs", ()):  # the rest are its coarser levels
        return {"volume": file["volume"]}
    found: dict[str, Any] = {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.ndim > 1 and item.dtype.kind in "biufc":
            found[name] = item

    def follow(name: str, link: Any) -> None:
        if not isinstance(link, h5py.ExternalLink):
            return
        if (item := file.get(name)) is None:
            found[name] = link
        elif isinstance(item, h5py.Group):
            item.visititems(lambda inner, member: note(f"{name}/{inner}", member))
        note(name, item)

    file.visititems(note)
    file.visititems_links(follow)
    return found


def _datasets(path: Path, file: h5py.File) -> list[Choice]:
    def image(name: str, item: Any) -> Hdf5Image:
        if isinstance(item, h5py.ExternalLink):
            raise missing_member(path, item.filename)
        return describe_dataset(path, item)._replace(names=(name,))

    def detail(item: Any) -> str:
        return "missing" if isinstance(item, h5py.ExternalLink) else f"{sizes(item.shape)} {item.dtype.name}"

    return [Choice(name, detail(item), functools.partial(image, name, item)) for name, item in _arrays(file).items()]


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
    finest = dataset.parent.get("volume") if re.fullmatch(r"/level\d+", dataset.name or "") else None
    if finest is not None and KEY in finest.attrs and np.shape(steps) == (dataset.ndim,):
        return Hdf5Image(dataset, letters, level_metadata(describe_dataset(path, finest).meta, own))
    return Hdf5Image(dataset, letters, unpack(attributes.get(KEY), meta)[0])
