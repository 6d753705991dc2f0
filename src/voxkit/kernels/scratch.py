"""Work arrays that a thread keeps between calls, since faulting in fresh pages can cost as much as a kernel."""

import threading

import numpy as np
from numpy.typing import DTypeLike

_CACHE_LINE = 64
_local = threading.local()


def scratch(name: str, count: int, dtype: DTypeLike) -> np.ndarray:
    """This thread's flat array called `name`, aligned to a cache line. It holds whatever its last user left."""
    size = count * np.dtype(dtype).itemsize
    buffer = vars(_local).get(name)
    if buffer is None or buffer.size < size:
        buffer = np.zeros(size + _CACHE_LINE, np.uint8)
        buffer = vars(_local)[name] = buffer[-buffer.ctypes.data % _CACHE_LINE :]
    return buffer[:size].view(dtype)
