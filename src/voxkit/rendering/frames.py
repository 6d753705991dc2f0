"""Making the frames of a movie, here or on a cluster, and writing them."""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from voxkit.core.location import local
from voxkit.core.results import CacheStats
from voxkit.core.source import Source
from voxkit.formats.movie import frame_name, write_movie
from voxkit.output.staging import Stage
from voxkit.rendering.cpu.backend import CpuBackend
from voxkit.rendering.prepare.volume import PreparedVolume
from voxkit.rendering.scene.scene import Scene
from voxkit.rendering.timeline import Timeline
from voxkit.runtime.handles import Handle
from voxkit.runtime.progress import tracked
from voxkit.runtime.resources import current, on_this_machine, using
from voxkit.runtime.streaming import distributable
from voxkit.runtime.threads import single_threaded


class _RenderedFrame(NamedTuple):
    picture: np.ndarray
    level: int  # of the pyramid
    empty: bool
    cache: CacheStats  # what it did to the cache


class FramePool:
    """Makes frames one at a time, each on all threads. Its attributes sum up those made so far, anywhere."""

    def __init__(self, source: Source, timeline: Timeline) -> None:
        self._source, self._timeline, self._turn = source, timeline, threading.Lock()
        self._backend = CpuBackend(timeline.prepared)
        self.levels: set[int] = set()
        self.cache = CacheStats()
        self._empty_frames = 0

    @property
    def only_background(self) -> bool:
        return self._empty_frames == self._timeline.length

    def write(self, stage: Stage, frame_format: str | None) -> None:
        path, scene, count = local(stage.path), self._timeline.scene, self._timeline.length
        if path.suffix:
            write_movie(path, self._frames(range(count)), count, scene.size, scene.fps)
            return
        path.mkdir(exist_ok=True)
        names = [frame_name(number, count, frame_format) for number in range(count)]
        wanted = [number for number, name in enumerate(names) if not _is_whole(path / name)]
        for number, frame in zip(wanted, self._frames(wanted), strict=True):
            temporary = local(stage.work) / names[number]
            write_movie(temporary, [frame], 1, scene.size, scene.fps)
            temporary.replace(path / names[number])

    def _frames(self, numbers: Sequence[int]) -> Iterator[np.ndarray]:
        frames: Iterator[_RenderedFrame] = map(self.render_frame, numbers)
        if cluster := current().cluster:
            source = distributable(self._source)
            assert source.reopen
            pool = Handle(self, functools.partial(_worker_pool, source.reopen, self._timeline.scene, current().limit))
            frames = cluster.map(functools.partial(_render_frame, pool), numbers, heavy=source.in_memory)
        for frame in tracked(frames, "Rendering", len(numbers)):
            self.levels.add(frame.level)
            self.cache = _combined(self.cache, frame.cache, 1)
            self._empty_frames += frame.empty
            yield frame.picture

    def render_frame(self, number: int) -> _RenderedFrame:
        with self._turn:
            before = dataclasses.replace(self._backend.caster.stats)
            timeline = self._timeline
            picture = self._backend.picture(timeline.look(number), timeline.camera(number), timeline.scene.size)
            used = _combined(self._backend.caster.stats, before, -1)
            return _RenderedFrame(picture, self._backend.level, not self._backend.hit_volume, used)


def _combined(first: CacheStats, second: CacheStats, sign: int) -> CacheStats:
    counts = {name: getattr(first, name) + sign * getattr(second, name) for name in ("hits", "misses", "evictions")}
    return CacheStats(**counts, bytes=max(first.bytes, second.bytes))


def _worker_pool(reopen: Callable[[], Source], scene: Scene, memory: int) -> FramePool:
    from voxkit.runtime.cluster import worker_threads

    with using(on_this_machine(worker_threads(), memory)):
        prepared = PreparedVolume(source := reopen())
    return FramePool(source, Timeline(prepared, scene))


def _render_frame(pool: Handle[FramePool], number: int) -> _RenderedFrame:
    with single_threaded(False):  # a worker's tasks take turns, since they share its cache
        return pool().render_frame(number)


def _is_whole(frame: Path) -> bool:
    """A power cut can leave a file with its name and without its bytes."""
    with contextlib.suppress(OSError, SyntaxError, ValueError), Image.open(frame) as image:
        image.load()
        return True
    return False
