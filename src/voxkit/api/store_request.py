"""What `voxkit.create` was asked for, held against the store that it begins or goes on with."""

import contextlib
import dataclasses
import math
import numbers
from typing import Any, NoReturn

import numpy as np

from voxkit.codecs.brick import DTYPES, brick_shape
from voxkit.codecs.codec import ERROR_BOUNDS, LOSSY_OPTIONS, CodingOptions
from voxkit.codecs.options import make_options, require_fitting
from voxkit.codecs.progressive.distortion import Distortion
from voxkit.compression.incremental import empty_store, new_token
from voxkit.compression.labels import as_label_image
from voxkit.core.checks import is_list, refuse
from voxkit.core.errors import UsageError, option
from voxkit.core.geometry import AXES, Shape, default_axes, on_axes
from voxkit.core.metadata import Metadata
from voxkit.core.ngff import is_label_image
from voxkit.formats.common.affine import respaced
from voxkit.store.container import Description
from voxkit.store.validation import check_metadata, is_possible
from voxkit.store.write_record import WriteRecord

_SETTINGS = ("codec", "effort", "cube", "variant", "color", "camera", *ERROR_BOUNDS)
_UNIT = 8  # reduced decoding needs bricks that begin at its multiples


@dataclasses.dataclass
class StoreRequest:
    """What is None, or at its default, was left out."""

    name: str
    shape: Any
    dtype: Any
    axes: Any
    spacing: Any
    unit: str | None
    time_unit: str | None
    channels: Any
    options: CodingOptions
    pyramid: bool
    labels: bool

    def __post_init__(self) -> None:
        self.shape = None if self.shape is None else _shape(self.shape)
        self.dtype = None if self.dtype is None else _dtype(self.dtype)
        if self.axes is not None and (not self.axes or self.axes != "".join(a for a in AXES if a in str(self.axes))):
            refuse("axes", self.axes, "give letters of tczyx in that order, and transpose the data to fit")

    def new_store(self) -> Description:
        if self.shape is None or self.dtype is None:
            self._refuse(f"is a new store; give its {option('shape')} and {option('dtype')}")
        axes = self.axes or default_axes(self.name, len(self.shape))
        if len(axes) != len(self.shape):
            self._refuse(f"cannot have the {option('axes')} {axes} with the shape {self.shape}; give a letter to each")
        shape = tuple(self.shape[axes.index(axis)] if axis in axes else 1 for axis in AXES)
        if not is_possible(axes, shape, brick_shape(tuple(max(1, size) for size in shape), self.options)):
            self._refuse(f"cannot be as large as {self.shape}; divide the volume among several stores")
        require_fitting(self.options, self.name, self.dtype, shape[1])
        meta = respaced(Metadata(channels=self.channels or ()), axes, self.spacing, self.unit, self.time_unit)
        if self.labels and self.dtype.kind in "iu" and not self.options.lossy:
            meta = as_label_image(meta, attached=False)
        elif self.labels and not self.pyramid:
            self._refuse(f"makes a label image only as exact integers; leave out {option('labels')} or the error bound")
        try:
            check_metadata(meta, shape)
        except ValueError:
            self._refuse(f"has {shape[1]} along c; give as many {option('channels')}, with colours of three numbers")
        written = WriteRecord(new_token(), self._grows(axes), self.pyramid, self.labels)
        return empty_store(shape, self.dtype, axes, meta, self.options, written)

    def going_on_with(self, store: Description) -> tuple[CodingOptions, WriteRecord]:
        """How to code what is added to a store, and its record from here on."""
        options = self._options_of(store)
        written = store.written or self._first_record(store, options)
        shape = on_axes(store.levels[0].shape, store.axes)
        asked = self.shape and len(self.shape) == len(shape) and tuple(map(_or, self.shape, shape))
        meta = respaced(Metadata(), store.axes, self.spacing, self.unit, self.time_unit)
        plain, given = CodingOptions().to_json(), self.options.to_json()
        pairs = {
            "shape": (asked or self.shape, shape),
            "dtype": (None if self.dtype is None else self.dtype.name, store.dtype.name),
            "axes": (self.axes, store.axes),
            "spacing": (self.spacing and store.meta.spacing | meta.spacing, store.meta.spacing),
            "time_unit": (self.time_unit, store.meta.units.get("t")),
            "unit": (self.unit and store.meta.units | meta.units, store.meta.units),
            "channels": (self.channels, store.meta.channels),
            "pyramid": (self.pyramid, written.pyramid),
            "labels": (self.labels, written.labels),
            **{key: ([v], [options.to_json().get(key)]) for key, v in given.items() if v != plain.get(key)},
        }
        if changed := [option(key) for key, (wanted, found) in pairs.items() if wanted and wanted != found]:
            self._refuse(
                f"cannot be resumed with another {' and '.join(changed)}; leave that out, or give it as before"
            )
        if (grows := self._grows(store.axes)) and grows != written.grows:
            if written.grows:
                self._refuse(f"grows along {written.grows}, not {grows}; give that axis the size 0")
            require_growable(self.name, store, grows)
        return options, dataclasses.replace(written, token=new_token(), grows=grows or written.grows)

    def _grows(self, axes: str) -> str:
        return axes[self.shape.index(0)] if self.shape and 0 in self.shape else ""

    def _options_of(self, store: Description) -> CodingOptions:
        if not (store.coding.keys() & set(LOSSY_OPTIONS)) - set(ERROR_BOUNDS):
            with contextlib.suppress(LookupError, TypeError):
                return make_options(**{key: value for key, value in store.coding.items() if key in _SETTINGS})
        self._refuse("is neither lossless nor within an error bound, so nothing can be added; create a new store")

    def _first_record(self, store: Description, options: CodingOptions) -> WriteRecord:
        """For a store of `compress`, which records less."""
        voxels, lossy = math.prod(store.levels[0].shape), store.coding.get("lossy")
        error = Distortion()
        if lossy:
            error = Distortion(voxels, lossy["rms"] * math.sqrt(voxels), lossy["largest"], 0, lossy["peak"])
        labels = self.labels or is_label_image(store.meta)
        return WriteRecord("", pyramid=len(store.levels) > 1, labels=labels, error=error, estimated=options.lossy)

    def _refuse(self, words: str) -> NoReturn:
        raise UsageError(f"{self.name} {words}")


def require_growable(name: str, store: Description, axis: str) -> None:
    meta = store.meta
    along = {"c": meta.channels or meta.rgb, "z": meta.positions}.get(axis)
    listed = along or meta.slice_scaling or meta.extra.get("sidecars")
    if listed or (axis in "zyx" and any(level.brick[AXES.index(axis)] % _UNIT for level in store.levels)):
        cause = "its metadata lists what it holds now" if listed else "its bricks were cut to fit its present size"
        raise UsageError(
            f"{name} cannot grow along {axis}, since {cause}; create a store with the size 0 there, and append to that"
        )


def _or(size: int, other: int) -> int:
    return size or other


def _shape(shape: Any) -> Shape:
    whole = is_list(shape) and all(isinstance(n, numbers.Integral) and not isinstance(n, bool) for n in shape)
    if not whole or not 1 <= len(shape) <= len(AXES) or min(shape) < 0 or list(shape).count(0) > 1:
        refuse("shape", shape, "give 1 to 5 sizes, of which only the one that is appended to is 0")
    return tuple(map(int, shape))


def _dtype(dtype: Any) -> np.dtype:
    with contextlib.suppress(TypeError, ValueError, SyntaxError):
        return DTYPES[DTYPES.index(np.dtype(dtype).newbyteorder("="))]
    refuse("dtype", dtype, "give integers, floats or bool, such as uint16 or float32")
