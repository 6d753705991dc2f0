"""Importing this module lets h5py read the datasets of a `.h5` store."""

import ctypes
import sys
from pathlib import Path
from typing import Any

import h5py

from voxkit.codecs.brick import Brick
from voxkit.core.errors import VoxkitError
from voxkit.plugins._chunks import decode_chunk
from voxkit.store.hdf5_file import FILTER_ID

__all__: list[str] = []

_SIZE, _POINTER = ctypes.c_size_t, ctypes.POINTER
_Filter = ctypes.CFUNCTYPE(
    _SIZE, ctypes.c_uint, _SIZE, _POINTER(ctypes.c_uint), _SIZE, _POINTER(_SIZE), _POINTER(ctypes.c_void_p)
)


class _FilterClass(ctypes.Structure):
    """HDF5's H5Z_class2_t."""

    _fields_ = (
        ("version", ctypes.c_int),
        ("id", ctypes.c_int),
        ("encoder_present", ctypes.c_uint),
        ("decoder_present", ctypes.c_uint),
        ("name", ctypes.c_char_p),
        ("can_apply", ctypes.c_void_p),
        ("set_local", ctypes.c_void_p),
        ("filter", _Filter),
    )


# Buffers must come from the allocator of the very library that h5py is linked to.
_library = ctypes.CDLL(str(next(Path(h5py.__file__).parent.glob("hdf5.dll"), h5py.h5z.__file__)))
_library.H5allocate_memory.restype, _library.H5allocate_memory.argtypes = ctypes.c_void_p, (_SIZE, ctypes.c_bool)
_library.H5free_memory.argtypes = (ctypes.c_void_p,)


def _filter(flags: int, count: int, brick_shape: Any, length: int, room: Any, buffer: Any) -> int:
    """Replace a brick by its voxels. Returning 0 makes HDF5 fail the read; no exception can cross it."""
    if not flags & h5py.h5z.FLAG_REVERSE or count != 5:
        return 0
    try:
        chunk = decode_chunk(Brick.from_bytes(ctypes.string_at(buffer[0], length)), tuple(brick_shape[:count]))
    except (VoxkitError, MemoryError) as error:
        print(f"voxkit cannot decode a chunk: {error}; run voxkit verify on the file", file=sys.stderr)
        return 0
    fresh = _library.H5allocate_memory(chunk.nbytes, False)
    if not fresh:
        return 0
    ctypes.memmove(fresh, chunk.ctypes.data, chunk.nbytes)
    _library.H5free_memory(buffer[0])
    buffer[0], room[0] = fresh, chunk.nbytes
    return chunk.nbytes


# HDF5 creates no dataset with a filter that admits to having no encoder.
_CLASS = _FilterClass(1, FILTER_ID, 1, 1, b"voxkit", None, None, _Filter(_filter))
h5py.h5z.register_filter(ctypes.addressof(_CLASS))
