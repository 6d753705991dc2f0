"""The zarr codec "voxkit". zarr finds it by its entry point, so reading a store needs no import."""

import asyncio
import dataclasses
import math
from typing import Any

import numpy as np
from zarr.abc.codec import ArrayBytesCodec, ArrayBytesCodecPartialDecodeMixin, ArrayBytesCodecPartialEncodeMixin

from voxkit.codecs.brick import DTYPES, MOST_CHANNELS, MOST_VOXELS, Brick
from voxkit.codecs.codec import CodingOptions
from voxkit.codecs.options import CameraNoise, Cube, Effort, MaxError, NoiseError, make_options
from voxkit.codecs.registry import CODECS, CodecName
from voxkit.compression.brick_tasks import encode_alone
from voxkit.core.checks import require_choice
from voxkit.core.errors import DamageError, UsageError, needs_newer
from voxkit.core.geometry import AXES, Shape, on_axes, tile_counts
from voxkit.core.options import declarations
from voxkit.plugins._chunks import decode_chunk
from voxkit.store.zarr_documents import HEADS

__all__ = ["VoxkitCodec"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class VoxkitCodec(ArrayBytesCodec, ArrayBytesCodecPartialDecodeMixin, ArrayBytesCodecPartialEncodeMixin):
    """A `serializer` for `zarr.create_array`; pass `compressors=None` with it. Each chunk is one brick.

    It is lossless unless an error bound is given. A write to a part of a chunk that exists stores that chunk without
    further loss, so errors never add up. For the smallest array, write whole chunks.

    Parameters
    ----------
    axes : str, optional
        The array's axes, from "tczyx". Without it the last three are z, y and x.
    codec : {'auto', 'predict', 'bwt'}, default 'auto'
        As in `voxkit.compress`.
    effort : {'fast', 'default', 'max'}, default 'default'
        As in `voxkit.compress`.
    cube : {8, 16, 32}, default 32
        As in `voxkit.compress`.
    sealed : bool, default False
        Marks an array of a store, which zarr may neither write to nor resize, and in which a missing chunk is damage.
    max_error : float, optional
        Lossy: no voxel changes by more than this.
    noise_error : float, optional
        Lossy: no voxel changes by more than this many deviations of its shot noise, which is fitted to each chunk.
    camera : sequence of float, optional
        As in `voxkit.compress`.

    Examples
    --------
    >>> import zarr
    >>> from voxkit.plugins.zarr import VoxkitCodec
    >>> array = zarr.create_array("a.zarr", shape=(8, 8, 8), dtype="u2", serializer=VoxkitCodec(), compressors=None)
    >>> array[:] = 7
    >>> int(array[1, 2, 3])
    7
    """

    axes: str | None = None
    codec: CodecName = "auto"
    effort: Effort = "default"
    cube: Cube = 32
    sealed: bool = False
    max_error: MaxError = None
    noise_error: NoiseError = None
    camera: CameraNoise = None
    is_fixed_size = False

    def __post_init__(self) -> None:
        require_choice("codec", self.codec, [name for name, codec in CODECS.items() if codec.summary and codec.exact])
        for name, declaration in declarations(VoxkitCodec).items():
            object.__setattr__(self, name, declaration.checked(getattr(self, name)))
        self._options()

    def _options(self) -> CodingOptions:
        bounds = {"max_error": self.max_error, "noise_error": self.noise_error}
        return make_options(
            self.codec, self.effort, self.cube, camera=self.camera, variant=None, color="auto", **bounds
        )

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "VoxkitCodec":
        settings = data.get("configuration", {})
        if unknown := sorted(settings.keys() - {field.name for field in dataclasses.fields(cls)}):
            raise needs_newer(f"the array's voxkit codec has the setting {unknown[0][:40]!r}")
        return cls(**settings)

    def to_dict(self) -> dict[str, Any]:
        settings = {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}
        return {"name": "voxkit", "configuration": {k: v for k, v in settings.items() if v != getattr(VoxkitCodec, k)}}

    def evolve_from_array_spec(self, array_spec: Any) -> "VoxkitCodec":
        dtype = array_spec.dtype.to_native_dtype()
        if dtype.newbyteorder("=") not in DTYPES:
            raise UsageError(f"the voxkit codec cannot hold {dtype}; use integers, floats or bool")
        self._brick_shape(array_spec.shape)
        return self

    def validate(self, *, shape: Shape, dtype: Any, chunk_grid: Any) -> None:
        """zarr calls this when it opens an array, and again before it resizes one."""
        if self.sealed and vars(self).setdefault("_shape", tuple(shape)) != tuple(shape):
            raise _sealed()

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: Any) -> int:
        raise NotImplementedError("a brick's size depends on its voxels")

    def _brick_shape(self, shape: Shape) -> Shape:
        if self.axes is None:
            return (math.prod(shape[:-3]), 1, *(1, 1, 1, *shape)[-3:])
        if len(self.axes) != len(shape) or self.axes != "".join(axis for axis in AXES if axis in self.axes):
            raise UsageError(
                f"axes {self.axes!r} do not fit an array of {len(shape)} axes; name them in the order tczyx"
            )
        return tuple(shape[self.axes.index(axis)] if axis in self.axes else 1 for axis in AXES)

    def _decode(self, data: Any, spec: Any, selection: Any = ()) -> Any:
        shape, brick = self._brick_shape(spec.shape), Brick.from_bytes(data.to_bytes())
        if brick.grid.dtype != spec.dtype.to_native_dtype().newbyteorder("="):
            raise DamageError("its brick belongs to another array")
        wanted = [slice(0, size) for size in shape]
        places = on_axes(range(len(AXES)), self.axes) if self.axes else (2, 3, 4)
        for axis, part in zip(reversed(places), reversed(selection), strict=False):
            picks = np.arange(shape[axis])[part] if np.ndim(part) < 2 or part.dtype != bool else np.arange(shape[axis])
            wanted[axis] = slice(int(picks.min()), int(picks.max()) + 1)
        chunk = decode_chunk(brick, shape, tuple(wanted)).reshape(spec.shape)
        return spec.prototype.nd_buffer.from_numpy_array(np.asarray(chunk[selection]))

    def _encode(self, voxels: np.ndarray, spec: Any, options: CodingOptions) -> Any:
        shape = self._brick_shape(spec.shape)
        if shape[1] > MOST_CHANNELS:
            raise UsageError(f"a chunk has {shape[1]} channels; make chunks of at most {MOST_CHANNELS} along c")
        padded = [-(-size // self.cube) * min(size, self.cube) for size in shape[2:]]
        if math.prod((*shape[:2], *padded)) > MOST_VOXELS:
            raise UsageError(f"a chunk of {spec.shape} is too large; make chunks of at most {MOST_VOXELS} voxels")
        voxels = voxels.astype(voxels.dtype.newbyteorder("="), copy=False).reshape(shape)
        return spec.prototype.buffer.from_bytes(encode_alone(voxels, options))

    async def _decode_single(self, chunk_data: Any, chunk_spec: Any) -> Any:
        return await asyncio.to_thread(self._decode, chunk_data, chunk_spec)

    async def _encode_single(self, chunk_data: Any, chunk_spec: Any) -> Any:
        """zarr has merged the write with the chunk's earlier voxels, so it is not known which have an error already."""
        if self.sealed:
            raise _sealed()
        if (options := self._options()).lossy:
            raise UsageError(
                "the voxkit codec can keep an error bound only as an array's one codec; "
                "create the array with compressors=None and no filters"
            )
        return await asyncio.to_thread(self._encode, chunk_data.as_numpy_array(), chunk_spec, options)

    async def _encode_partial_single(self, byte_setter: Any, chunk_array: Any, selection: Any, chunk_spec: Any) -> None:
        if self.sealed:
            raise _sealed()
        kept, options = np.ones(chunk_spec.shape, bool), self._options()
        kept[selection] = False
        before = await byte_setter.get(prototype=chunk_spec.prototype) if kept.any() else None
        if before is None:
            voxels = np.full(chunk_spec.shape, chunk_spec.fill_value, chunk_spec.dtype.to_native_dtype())
        else:
            voxels = (await self._decode_single(before, chunk_spec)).as_numpy_array()
            options = options.without_loss()
        values = chunk_array.as_numpy_array()
        voxels[selection] = values.reshape(np.shape(kept[selection])) if values.ndim else values
        chunk = chunk_spec.prototype.nd_buffer.from_numpy_array(voxels)
        if not chunk_spec.config.write_empty_chunks and chunk.all_equal(chunk_spec.fill_value):
            await byte_setter.delete()
        else:
            await byte_setter.set(await asyncio.to_thread(self._encode, voxels, chunk_spec, options))

    async def _decode_partial_single(self, byte_getter: Any, selection: Any, chunk_spec: Any) -> Any:
        data = await byte_getter.get(prototype=chunk_spec.prototype)
        try:
            if data is None and self.sealed and not await self._is_unwritten(byte_getter, chunk_spec):
                data = await byte_getter.get(prototype=chunk_spec.prototype)  # a writer may just have added it
                if data is None:
                    raise DamageError("its brick is missing")
            return None if data is None else await asyncio.to_thread(self._decode, data, chunk_spec, selection)
        except DamageError as error:
            raise DamageError(f"{byte_getter} is damaged: {error}; restore it from a backup") from None

    async def _is_unwritten(self, chunk: Any, spec: Any) -> bool:
        """In an unfinished store, a brick that was never written has 0 in its level's list of heads."""
        *folder, _ = (parts := chunk.path.split("/"))[: -len(spec.shape)]
        heads = await chunk.store.get("/".join([*folder, HEADS]), spec.prototype)
        counts = tile_counts(vars(self)["_shape"], spec.shape)
        if heads is None or len(heads) != 4 * math.prod(counts):
            return False
        index = tuple(map(int, parts[-len(counts) :]))
        return not np.frombuffer(heads.to_bytes(), "<u4").reshape(counts)[index]


def _sealed() -> UsageError:
    return UsageError(
        "a voxkit store cannot be changed through zarr, which would not keep its checksums; "
        "use voxkit.create with resume=True, or write to a new array"
    )
