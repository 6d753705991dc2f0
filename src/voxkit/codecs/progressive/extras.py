"""What a payload may hold besides coefficients: the voxels that are not finite, and corrections to an error bound."""

import zlib

import numpy as np

from voxkit.codecs.progressive.bases import UNTRANSFORMED, Family, basis_of
from voxkit.codecs.progressive.bit_planes import PASSES, PLANES, decode_planes, encode_planes
from voxkit.core.errors import DamageError
from voxkit.core.geometry import Shape
from voxkit.kernels.scratch import scratch
from voxkit.transforms.separable import SIZE, as_cube

LARGEST_CORRECTION = 1 << 20  # float32 holds these exactly, with the fraction that the decoder adds
_SPECIALS = np.array([0, np.nan, np.inf, -np.inf])


def pack_specials(cube: np.ndarray) -> bytes:
    kinds = np.isnan(cube) + np.uint8(2) * np.isposinf(cube) + np.uint8(3) * np.isneginf(cube)
    return zlib.compress(kinds.tobytes(), 9, -15) if kinds.any() else b""


def restore_specials(data: bytes, extent: Shape, factor: int, cube: np.ndarray) -> None:
    """At a reduced resolution, a voxel takes after the first of those that it stands for."""
    count = len(cube) * int(np.prod(extent))
    try:
        kinds = np.frombuffer(zlib.decompressobj(-15).decompress(data, count), np.uint8).reshape(-1, *extent)
        kinds = kinds[:, ::factor, ::factor, ::factor]
        np.copyto(cube, _SPECIALS[kinds], "unsafe", kinds > 0)
    except (zlib.error, ValueError, IndexError):
        raise DamageError("a cube's list of NaN and infinite voxels is malformed") from None


def pack_corrections(counts: np.ndarray) -> bytes:
    """Whole numbers, as the coefficients of no transform, down to the last plane."""
    if not counts.any():
        return b""
    values = scratch("corrections", SIZE, np.float32)
    as_cube(values, counts.shape)[:] = counts
    coded = encode_planes(basis_of(counts.shape, UNTRANSFORMED, Family()), values, PASSES)
    return bytes([coded.planes]) + coded.streams[0]


def unpack_corrections(data: np.ndarray, start: int, end: int, extent: Shape) -> np.ndarray:
    if data[start] > PLANES:
        raise DamageError("a cube's corrections are malformed")
    values, basis = scratch("corrections", SIZE, np.float32), basis_of(extent, UNTRANSFORMED, Family())
    decode_planes(basis, values, PASSES, int(data[start]), data, np.array([[start + 1, end]]))
    return np.trunc(as_cube(values, extent), dtype=np.float64)
