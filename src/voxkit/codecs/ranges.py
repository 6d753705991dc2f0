"""The bounds on each cube's values that a brick keeps, so that a renderer can skip cubes without decoding them."""

import numpy as np

from voxkit.entropy.fields import FieldReader, FieldWriter

_STEPS = 255


def measure_ranges(cubes: np.ndarray) -> np.ndarray:
    """(cube, channel, 2): the least and greatest finite value; 0 and 0 where there is none."""
    flat = cubes.reshape(*cubes.shape[:2], -1)
    if cubes.dtype.kind != "f":
        return np.stack([flat.min(axis=2), flat.max(axis=2)], axis=-1).astype(np.float64)
    finite = np.isfinite(flat)
    ends = [flat.min(axis=2, where=finite, initial=np.inf), flat.max(axis=2, where=finite, initial=-np.inf)]
    return np.nan_to_num(np.stack(ends, axis=-1).astype(np.float64), posinf=0, neginf=0) + 0.0


def _ladder(low: float, high: float) -> np.ndarray:
    shares = np.arange(_STEPS + 1) / _STEPS
    with np.errstate(all="ignore"):
        return np.maximum.accumulate(np.clip(low * (1 - shares) + high * shares, low, high))


def write_ranges(fields: FieldWriter, ranges: np.ndarray) -> None:
    """For each channel its whole range, then each cube's, rounded outward to one of 256 steps."""
    for lows, highs in ranges.transpose(1, 2, 0):
        ends = np.array([lows.min(), highs.max()], "<f8")
        ladder = _ladder(*ends)
        fields.raw(ends.tobytes())
        fields.signed(np.diff(np.searchsorted(ladder, lows, "right") - 1, prepend=0))
        fields.signed(np.diff(np.searchsorted(ladder, highs, "left"), prepend=0))


def read_ranges(fields: FieldReader, count: int, channels: int) -> np.ndarray:
    ranges = np.empty((count, channels, 2))
    for channel in range(channels):
        ladder = _ladder(*np.frombuffer(fields.raw(16), "<f8"))
        for end in range(2):
            ranges[:, channel, end] = ladder.take(np.cumsum(fields.signed(count, _STEPS)), mode="clip")
    return ranges


def stored_ranges(ranges: np.ndarray) -> np.ndarray:
    """As a reader will get them."""
    fields = FieldWriter()
    write_ranges(fields, ranges)
    return read_ranges(FieldReader(bytes(fields.data)), *ranges.shape[:2])
