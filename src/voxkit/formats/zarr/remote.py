"""What the portable codec wrote to a URL, and other OME-Zarr 0.5 images there."""

import json

from voxkit.core.errors import VoxkitError
from voxkit.core.location import Url, is_hdf5_name, read_or_empty
from voxkit.core.source import Source
from voxkit.formats.common.errors import reading
from voxkit.formats.common.export import KEY, unpack
from voxkit.formats.common.file_source import FileSource
from voxkit.formats.common.read_options import ReadOptions


def open_url(url: Url, options: ReadOptions) -> Source:
    with reading(url, "a store"):
        source = _hdf5(url, options) if is_hdf5_name(url) else _zarr(url, options)
    if source is None:
        raise VoxkitError(f"{url} holds no finished store; check the name, and download files of other formats first")
    return source


def _zarr(url: Url, options: ReadOptions) -> Source | None:
    attributes = json.loads(read_or_empty(url / "zarr.json") or "{}").get("attributes", {})
    if "multiscales" not in (ome := attributes.get("ome", {})):
        return None
    import zarr

    from voxkit.formats.zarr.reader import EveryChunk, ome_description, refuse_pickles

    scales = ome["multiscales"][0]
    folder = url / scales["datasets"][0]["path"]
    array = zarr.open_array(folder.address, mode="r", zarr_format=3)
    refuse_pickles(url, array)
    letters, meta = ome_description(ome, scales, scales["datasets"][0], array)
    own, meta = KEY in attributes, unpack(attributes.get(KEY), meta)[0]
    source = FileSource(url, "Zarr", EveryChunk(url, folder, array) if own else array, letters, options, meta)
    source.checksummed = own
    return source


def _hdf5(url: Url, options: ReadOptions) -> Source | None:
    import h5py

    from voxkit.core.hdf5_io import RangeFile
    from voxkit.formats.hdf5.reader import describe_dataset

    file = h5py.File(RangeFile(url.read_range), "r")
    if KEY not in getattr(file.get("volume"), "attrs", ()):
        file.close()
        return None
    image = describe_dataset(url, file["volume"])
    source = FileSource(url, "HDF5", image.array, image.letters, options, image.meta, close=file.close)
    source.checksummed = True
    return source
