"""Attaching a label image to the OME-Zarr image in whose folder `labels` it is written."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from voxkit.api.open import opened
from voxkit.codecs.codec import CodingOptions
from voxkit.codecs.registry import PORTABLE
from voxkit.compression.labels import as_label_image, described
from voxkit.core.errors import UsageError, option
from voxkit.core.geometry import AXES
from voxkit.core.location import Location, is_hdf5_name, is_store_name, resolved
from voxkit.core.ngff import PARTS, TRANSLATION
from voxkit.core.source import Source
from voxkit.core.volume import Volume
from voxkit.formats.common.errors import reading
from voxkit.formats.zarr.groups import ZarrNode, group_documents, is_plain_path, read_node
from voxkit.output.staging import staged


class LabelledImage:
    """The image that a label is to be attached to. The label takes after it in all that it can."""

    def __init__(self, node: ZarrNode, dest: Location) -> None:
        if is_hdf5_name(dest) or not is_plain_path(dest.name) or dest.name == "zarr.json":
            raise UsageError(f"{dest} cannot be the name of a label image; give a plain one, such as labels/nuclei")
        self._dest, self.ome_version = dest, node.ome_version
        self.store_name = dest if is_store_name(dest) else dest.parent / f"{dest.name}.zarr"  # tells `save` the format
        with opened(node.location) as image:
            self._name, self._shape, self._meta = repr(Volume(image)), image.shape, image.meta
            self.pyramid, self._portable = image.coarser() is not None, image.bricks is None
        self._list()  # so that a broken list is refused before any work

    @classmethod
    def of(cls, dest: Location) -> "LabelledImage | None":
        """None unless `dest` lies in an image's `labels`."""
        if (folder := dest.absolute().parent).name != "labels":
            return None
        with reading(folder.parent, "Zarr"):
            node = read_node(folder.parent)
        return cls(node, dest) if node and node.attributes.get("multiscales") else None

    def coding(self, options: CodingOptions) -> CodingOptions:
        if options.lossy:
            raise UsageError(f"{self._dest} is a label image, whose values must stay exact; leave out the lossy option")
        if self._portable and options == CodingOptions():
            return CodingOptions(PORTABLE)
        if self.ome_version == "0.4" and not options.codec.portable:
            raise UsageError(f"{self._dest} lies in OME-Zarr 0.4; leave out {option('codec')} and its options")
        return options

    def fitted(self, label: Source) -> Source:
        if label.dtype.kind not in "iu":
            raise UsageError(f"{label.name} holds {label.dtype} values, and labels are integers; convert them first")
        sizes = zip(AXES, label.shape, self._shape, strict=True)
        if not all(own == size or (own == 1 and axis in "tcz") for axis, own, size in sizes):
            raise UsageError(
                f"{Volume(label)} does not fit its image, {self._name}; "
                f"give labels of the same size, or name their axes with {option('axes')}"
            )

        def on_label(values: dict[str, Any]) -> dict[str, Any]:
            return {axis: value for axis, value in values.items() if axis in label.axes}

        image, extra = self._meta, {key: value for key, value in label.meta.extra.items() if key != TRANSLATION}
        extra |= {TRANSLATION: start} if (start := on_label(image.extra.get(TRANSLATION, {}))) else {}
        place: dict[str, Any] = {"spacing": on_label(image.spacing), "units": on_label(image.units), "extra": extra}
        meta = dataclasses.replace(label.meta, affine=label.meta.affine or image.affine, **place)
        return described(label, as_label_image(meta, attached=True))

    def without_image(self, sources: Sequence[Location]) -> list[Location]:
        """Labels are often computed from their image, whose voxels they cannot replace."""
        return [source for source in sources if resolved(source) != resolved(self._dest.absolute().parent.parent)]

    @contextlib.contextmanager
    def listing(self) -> Iterator[None]:
        """The label that is written in this block is then added to the image's list."""
        folder = self._dest.absolute().parent
        try:
            yield
        except BaseException:
            with contextlib.suppress(OSError):
                if isinstance(folder, Path):
                    folder.rmdir()
            raise
        for name in self._list():
            with staged(folder / name, overwrite=True, in_place=False) as stage:
                stage.path.write_bytes(self._list()[name])  # read under the lock, as others may attach too

    def _list(self) -> dict[str, bytes]:
        """The files of the group `labels`, with this one among them."""
        folder, name = self._dest.absolute().parent, self._dest.name
        with reading(folder, "Zarr"):
            attributes = node.attributes if (node := read_node(folder)) else {PARTS: []}
            names = list(dict.fromkeys([*attributes.get("labels", ()), name]))
            parts = [part for part in attributes[PARTS] if part != name] if PARTS in attributes else None
        return group_documents(attributes | {"labels": names}, self.ome_version, parts)
