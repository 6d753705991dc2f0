"""A brick's streams with the length of each after every pass, so that it can be cut to any size."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from voxkit.codecs.brick import Brick, pack_brick
from voxkit.codecs.interface import Coded, Grid, Payloads
from voxkit.codecs.progressive.bases import basis_of
from voxkit.codecs.progressive.bit_planes import PASSES, PLANES, trace_planes
from voxkit.codecs.progressive.model import TransformModel, join_payload, split_payloads
from voxkit.codecs.progressive.rate_curve import RateCurve, roots_of
from voxkit.codecs.progressive.scan import SEGMENTS

_GROWTH_KEPT = 24  # passes; eight planes span a rate of about 1 to 300


@dataclasses.dataclass(frozen=True)
class EmbeddedStreams:
    codec: str
    grid: Grid
    ranges: np.ndarray
    model: TransformModel
    specials: Sequence[bytes]  # by cube
    streams: Sequence[bytes]  # by cube, component and segment
    first: int  # the passes before this code nothing
    lengths: np.ndarray  # (passes done - first, stream)
    errors: np.ndarray | None = None  # (passes done - first): estimates of the summed squared error, in units

    @property
    def totals(self) -> np.ndarray:
        return self.lengths.sum(axis=1)

    @property
    def nbytes(self) -> int:
        return int(self.totals[-1]) + self.lengths.nbytes + 50 * len(self.streams)

    @functools.cached_property
    def smallest(self) -> bytes:
        return self.pack(0)

    def curve(self) -> RateCurve:
        used = self.lengths.reshape(len(self.lengths), self.grid.count, -1).any(axis=2).sum(axis=1)
        least, most = len(self.smallest), len(self.pack(int(self.totals[-1]))) - int(self.totals[-1])
        sizes = self.totals + least + (most - least) * used / max(1, used[-1])
        errors = None if self.errors is None else roots_of(self.errors, self.model.unit)
        return RateCurve(self.model.first_level + self.first, sizes, errors, self.model.passes == PASSES)

    def total_at(self, level: float) -> int:
        return int(np.interp(level - self.model.first_level - self.first, np.arange(len(self.lengths)), self.totals))

    def cut(self, total: int) -> Coded:
        """With streams of `total` bytes in all. Every unit gets the same share of the pass that is cut."""
        totals, channels = self.totals, self.grid.channels
        row = len(totals) - 1 if total >= totals[-1] else int(np.searchsorted(totals, total))
        lengths = self.lengths[row].reshape(-1, SEGMENTS)
        if total < totals[row]:
            before = self.lengths[row - 1].reshape(-1, SEGMENTS)
            gains = lengths - before
            shares = np.cumsum(gains.sum(axis=1)) * int(total - totals[row - 1]) // int(gains.sum())
            lengths = before + (np.diff(shares, prepend=0)[:, None] - np.cumsum(gains, axis=1) + gains).clip(0, gains)
        coded = lengths.any(axis=1).reshape(-1, channels)
        model = dataclasses.replace(
            self.model,
            passes=self.first + row,
            planes=np.where(coded, self.model.planes, 0),
            growth=growth_of(np.append(totals[:row], lengths.sum())),
        )
        kept = [stream[:length] for stream, length in zip(self.streams, lengths.ravel().tolist(), strict=True)]
        payloads = []
        for number, flags in enumerate(coded.tolist()):
            firsts = [(number * channels + component) * SEGMENTS for component, flag in enumerate(flags) if flag]
            streams = [stream for first in firsts for stream in kept[first : first + SEGMENTS]]
            payloads.append(join_payload(model, self.specials[number], streams))
        return Coded(self.codec, model.to_bytes(), payloads)

    def pack(self, total: int) -> bytes:
        return pack_brick(self.grid, self.cut(total), self.ranges)

    def pack_within(self, size: int) -> bytes:
        """The fullest brick of at most `size` bytes, or else the smallest there is."""
        best, low, high = self.smallest, 0, int(self.totals[-1]) + 1  # `low` bytes of streams fit, and `high` do not
        total = min(high - 1, max(size - len(best) - 9 * self.model.planes.size, (size - len(best)) // 2))
        while low < total < high and len(best) < size - size // 1000:
            data = self.pack(total)
            if len(data) <= size:
                best, low = data, total
            else:
                high = total
            total += size - size // 4000 - len(data)
            total = total if low < total < high else (low + high) // 2
        return best


def growth_of(totals: np.ndarray) -> np.ndarray:
    """A model's `growth`, from the bytes of all streams before the first pass and after each."""
    return np.rint(np.sqrt(np.diff([0, *totals[max(1, totals.size - _GROWTH_KEPT) :]]))).astype(np.int64)


def stored_curve(brick: Brick) -> RateCurve:
    """Roughly, from the head alone. Corrections count as one more pass."""
    model = brick.decoder.model
    sums = np.cumsum(np.concatenate([[0], model.growth]) ** 2.0)
    ceiling = brick.size - brick.head_size
    if model.spacing is not None:
        sums = np.append(sums, max(sums[-1], ceiling))
    return RateCurve(
        model.first_level + model.passes - model.growth.size, brick.head_size + sums * ceiling / max(1, sums[-1])
    )


def trace_streams(brick: Brick, level: float) -> EmbeddedStreams:
    """The embedded streams of a stored brick as far as `level`, without its corrections. No transform is computed."""
    grid, model = brick.grid, brick.decoder.model
    passes = max(0, min(model.passes, math.ceil(level) - model.first_level))
    first = min(passes, 3 * (PLANES - int(model.planes.max())))
    payloads = Payloads.join(brick.payloads(np.arange(grid.count)))
    data, parts = payloads.data.copy(), split_payloads(model, np.arange(grid.count), payloads)
    specials, streams = (
        [data[start:end].tobytes() for start, end in spans.reshape(-1, 2).tolist()]
        for spans in (parts.specials, parts.streams)
    )
    lengths = np.zeros((passes - first + 1, grid.count, grid.channels, SEGMENTS), np.int32)
    for number, extent in enumerate(map(tuple, grid.extents.tolist())):
        for component in np.flatnonzero(model.planes[number]):
            basis = basis_of(extent, model.palette[model.modes[number, component]], model.family)
            found = trace_planes(
                basis, passes, int(model.planes[number, component]), data, parts.streams[number, component]
            )
            lengths[:, number, component] = found[first : passes + 1]
    model = dataclasses.replace(model, passes=passes, spacing=None)
    return EmbeddedStreams(
        brick.codec.name, grid, brick.ranges, model, specials, streams, first, lengths.reshape(len(lengths), -1)
    )
