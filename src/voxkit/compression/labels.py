"""Label images: volumes whose values name objects."""

import dataclasses

from voxkit.core.metadata import Metadata
from voxkit.core.ngff import IMAGE_LABEL, is_label_image
from voxkit.core.source import Source


def described(source: Source, meta: Metadata, **changes: object) -> Source:
    """The same voxels and open files, with this metadata."""
    twin = object.__new__(type(source))  # `copy` would open an h5py dataset again
    vars(twin).update(vars(source), meta=meta, **changes)
    return twin


def as_label_image(meta: Metadata, attached: bool) -> Metadata:
    """It keeps the colours and properties that it has. One that is `attached` lies in the labels of its image."""
    own = meta.extra[IMAGE_LABEL] if is_label_image(meta) else {}
    label = {key: value for key, value in own.items() if key != "source"}
    label |= {"source": {"image": "../../"}} if attached else {}
    return dataclasses.replace(meta, extra=meta.extra | {IMAGE_LABEL: label}, windows=None)


def as_intensities(meta: Metadata) -> Metadata:
    return dataclasses.replace(meta, extra={key: value for key, value in meta.extra.items() if key != IMAGE_LABEL})
