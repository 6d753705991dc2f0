"""The step along t, from the times at which a file's frames were taken."""

import math
from collections.abc import Callable

import numpy as np

from voxkit.core.errors import warn

_SAMPLES = 33  # a time may cost a read
_CLOCK_SLACK, _UNEVEN = 0.01, 0.25


def time_step(name: object, count: int, time_of: Callable[[int], float], planned: float = 0.0) -> float:
    """The mean step between `count` times. The `planned` one if the microscope kept to it, or if times are unknown."""
    if count < 2:
        return planned
    frames = np.unique(np.linspace(0, count - 1, _SAMPLES).astype(int))
    times = np.array([time_of(int(frame)) for frame in frames], float)
    if not np.isfinite(times).all() or times[-1] <= times[0] or (np.diff(times) < 0).any():
        return planned
    mean = float(times[-1] - times[0]) / (count - 1)
    if np.abs(np.diff(times) / np.diff(frames) - mean).max() > _UNEVEN * mean:
        warn(f"{name} has uneven steps in time; only their mean is kept")
    return planned if math.isclose(mean, planned, rel_tol=_CLOCK_SLACK) else mean
