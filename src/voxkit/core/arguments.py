"""The types of the arguments that the public functions share."""

import os
from collections.abc import Sequence
from typing import Protocol, TypeAlias


class Array(Protocol):
    """A `Volume`, or an array of numpy, zarr, h5py, dask or xarray."""

    @property
    def shape(self) -> Sequence[object]: ...

    @property
    def dtype(self) -> object: ...


class DType(Protocol):
    """A `numpy.dtype`."""

    @property
    def kind(self) -> str: ...


class DaskClient(Protocol):
    """A `distributed.Client`, or a cluster to connect to."""

    @property
    def status(self) -> object: ...


PathLike: TypeAlias = str | os.PathLike[str]
SourceLike: TypeAlias = PathLike | Array | Sequence[object]
