"""`voxkit.create`."""

import contextlib
import dataclasses
import typing
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, cast

from numpy.typing import DTypeLike

from voxkit.api.store_request import StoreRequest
from voxkit.api.store_writer import StoreWriter
from voxkit.codecs.options import (
    BrickCodec,
    CameraNoise,
    Color,
    Cube,
    Effort,
    MaxError,
    NoiseError,
    Variant,
    make_options,
)
from voxkit.compression.incremental import IncrementalStore, for_coding
from voxkit.core.arguments import PathLike
from voxkit.core.checks import is_list, refuse
from voxkit.core.errors import UsageError, VoxkitError
from voxkit.core.location import locate, remove
from voxkit.core.metadata import Channel
from voxkit.core.options import Option, public
from voxkit.formats.common.read_options import Spacing, TimeUnit, Unit
from voxkit.output.atomic import is_swapping
from voxkit.output.locks import busy, locked
from voxkit.output.options import Overwrite
from voxkit.output.staging import is_unfinished, partial_folder, staged, tidy
from voxkit.runtime.options import Memory, Workers
from voxkit.runtime.resources import on_this_machine
from voxkit.store.container import Description
from voxkit.store.journal import Journal
from voxkit.store.zarr_documents import documents
from voxkit.store.zarr_folder import ZarrFolder, holds_store


def _channels(name: str, value: Any) -> tuple[Channel, ...]:
    if not is_list(value) or not all(isinstance(one, str | Channel) for one in value):
        refuse(name, value, "give a list with a name or a voxkit.Channel for each")
    channels = (Channel(str(one)) if isinstance(one, str) else one for one in value)
    return tuple(Channel(one.name, one.color and tuple(map(float, one.color))) for one in channels)


_STEPS = Option("The voxel size along z, y and x, or by axis.", typing.get_args(Spacing)[1].check)
_UNIT = dataclasses.replace(typing.get_args(Unit)[1], unset="")


@public
def create(
    dest: PathLike,
    *,
    shape: Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
    axes: str | None = None,
    spacing: Annotated[Mapping[str, float] | Sequence[float] | None, _STEPS] = None,
    unit: Annotated[str | None, _UNIT] = None,
    time_unit: TimeUnit = None,
    channels: Annotated[Sequence[str | Channel] | None, Option("A name or a `Channel` for each.", _channels)] = None,
    codec: BrickCodec = "auto",
    effort: Effort = "default",
    cube: Cube = 32,
    max_error: MaxError = None,
    noise_error: NoiseError = None,
    camera: CameraNoise = None,
    variant: Variant = None,
    color: Color = "auto",
    pyramid: Annotated[bool, Option("Add coarser levels, for viewers, as the data arrives.")] = False,
    labels: Annotated[
        bool, Option("It is a label image. Coarser levels hold the commonest value, not the mean.")
    ] = False,
    workers: Workers = None,
    memory: Memory = None,
    resume: Annotated[
        bool, Option("Go on with the store, if there is one. What is left out is taken from it.")
    ] = False,
    overwrite: Overwrite = False,
) -> StoreWriter:
    """Begin a store, to write it piece by piece: by appending, or region by region.

    It is lossless unless an error bound is given. A region that is never written reads as 0, and the store lists it.

    Parameters
    ----------
    dest : path
        The store: a local folder, named `*.ome.zarr`.
    shape : sequence of int
        The size along each axis. The one that `append` makes longer has the size 0.
    dtype : str or numpy.dtype
        Of integers, floats or booleans.
    axes : str, optional
        Letters of "tczyx", in that order. Default: the last of them.

    Returns
    -------
    StoreWriter
        Use it in a `with` block, or `close` it.

    Examples
    --------
    >>> with voxkit.create("run.ome.zarr", shape=(0, 8, 16, 16), dtype="uint16", axes="tzyx") as out:
    ...     for time in range(3):
    ...         out.append(np.full((8, 16, 16), time, np.uint16))
    >>> voxkit.open("run.ome.zarr").shape
    (3, 8, 16, 16)
    """
    bounds = {"max_error": max_error, "noise_error": noise_error}
    options = make_options(codec, effort, cube, variant=variant, color=color, camera=camera, **bounds)
    path, resources = _local_store(dest), on_this_machine(workers, memory)
    name, folder = str(path), cast(Path, partial_folder(path))
    request = StoreRequest(name, shape, dtype, axes, spacing, unit, time_unit, channels, options, pyramid, labels)
    with contextlib.ExitStack() as held:
        try:
            if is_swapping(folder) or not is_unfinished(path):  # what `compress` could resume stays
                tidy(path)
            begun = None
            if not (resume and holds_store(path)):
                if resume and not overwrite and any(path.glob("*")):
                    raise VoxkitError(
                        f"{path} is no store with voxkit's own codecs, so it cannot be resumed; choose another name"
                    )
                empty = request.new_store()
                for_coding(resources, name, empty, options)  # refuses before anything is replaced
                begun = _begin(path, empty, overwrite)
            held.enter_context(locked(folder, path))
            _remove_temporaries(folder)
            journal = Journal(path.resolve(), folder, ZarrFolder(path).description)
            journal.recover()
            found = journal.committed
            if begun and not (found.written and found.written.token == begun):
                raise busy(path)
            options, written = request.going_on_with(found)
            store = IncrementalStore(name, journal, written, options, resources, folder)
            held.callback(_remove_temporaries, folder)
            held.callback(store.stop)
            store.flush()
        except OSError as error:
            raise VoxkitError(
                f"{path} cannot be written: {error.strerror}; fix that, or choose another place"
            ) from None
        return StoreWriter(name, store, held.pop_all())


def _local_store(dest: PathLike) -> Path:
    if not isinstance(path := locate(dest), Path) or path.suffix.lower() != ".zarr":
        raise UsageError(
            f"{path} cannot be written piece by piece; give a local folder that ends in .ome.zarr, "
            "and compress that afterwards if you need it elsewhere"
        )
    return path


def _begin(path: Path, description: Description, overwrite: bool) -> str:
    """Put an empty store in place, and return its token."""
    assert description.written
    with staged(path, overwrite) as stage:
        for name, data in documents(description).items():
            stage.put(stage.path, name, data)
    return description.written.token


def _remove_temporaries(folder: Path) -> None:
    for file in folder.glob("[0-9a-f]" * 32 + ".tmp"):
        remove(file)
