"""Series whose time points repeat each other, so that a store needs only the first of each."""

import zlib

import numpy as np

from voxkit.archives.spans import Span
from voxkit.core.geometry import Box
from voxkit.core.metadata import Metadata
from voxkit.core.source import DerivedSource, Source

_LEAST_REPEATED = 0.25  # of the time points: the price is that the volume no longer opens in place


class _TimePoints(DerivedSource):
    def __init__(self, inner: Source, times: list[int]) -> None:
        super().__init__(inner, (len(times), *inner.shape[1:]), Metadata(rgb=inner.meta.rgb))
        self._times = times

    def read(self, box: Box) -> np.ndarray:
        return np.concatenate([self._inner.read((slice(t, t + 1), *box[1:])) for t in self._times[box[0]]])


def without_repeats(source: Source, store: str, spans: dict[str, list[Span]]) -> Source:
    """What the store must hold. If that is less than `source`, its `spans` are changed to suit."""
    # A file may not use the same voxels twice.
    if source.shape[0] == 1 or any(len({s.t for s in own if s.store == store}) > 1 for own in spans.values()):
        return source
    firsts = _first_equals(source)
    numbers = {t: number for number, t in enumerate(sorted(set(firsts)))}
    if len(numbers) > (1 - _LEAST_REPEATED) * len(firsts):
        return source
    for own in spans.values():
        own[:] = [span._replace(t=numbers[firsts[span.t]]) if span.store == store else span for span in own]
    return _TimePoints(source, list(numbers))


def _first_equals(source: Source) -> list[int]:
    """For each time point, the first that has the same bytes. One slice tells nearly all that differ apart."""

    def plane(t: int, z: int) -> bytes:
        return source.read_slice(t, z).tobytes()

    depth, firsts, latest = source.shape[2], [], dict[int, int]()
    for t in range(source.shape[0]):
        like = latest.get(checksum := zlib.crc32(plane(t, depth // 2)))
        if like is None or any(plane(t, z) != plane(like, z) for z in range(depth)):
            like = latest[checksum] = t
        firsts.append(like)
    return firsts
