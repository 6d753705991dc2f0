"""Making the frames of a movie, here or on a cluster, and writing them."""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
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
from voxkit.rendering.scene.embedding import PICTURES
from voxkit.rendering.scene.layer import Layer
from voxkit.rendering.scene.scene import Scene
from voxkit.rendering.scene.scene_file import scene_text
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

    def __init__(self, source: Source, layers: Sequence[tuple[Source, Layer]], timeline: Timeline) -> None:
        self._layers = layers
        self._source, self._timeline, self._turn = source, timeline, threading.Lock()
        self._backend = CpuBackend(timeline.prepared)
        self.levels: set[int] = set()
        self.cache = CacheStats()
        self._empty_frames = 0

    @property
    def only_background(self) -> bool:
        return self._empty_frames == self._timeline.length

    def write(self, stage: Stage, dest: Path, frame_format: str | None) -> None:
        write_frames(stage, dest, self._timeline.scene, self._timeline.length, frame_format, self._frames)

    def _frames(self, numbers: Sequence[int]) -> Iterator[np.ndarray]:
        frames: Iterator[_RenderedFrame] = map(self.render_frame, numbers)
        if cluster := current().cluster:
            sources = [distributable(source) for source in (self._source, *(source for source, _ in self._layers))]
            layers = [dataclasses.replace(layer, source="") for _, layer in self._layers]  # arrays travel as sources
            scene, reopens = self._timeline.scene._replace(layers=()), [it.reopen for it in sources if it.reopen]
            pool = Handle(self, functools.partial(_worker_pool, reopens, layers, scene, current().limit))
            frames = cluster.map(
                functools.partial(_render_frame, pool), numbers, heavy=any(source.in_memory for source in sources)
            )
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


def write_frames(
    stage: Stage,
    dest: Path,
    scene: Scene,
    count: int,
    frame_format: str | None,
    frames: Callable[[Sequence[int]], Iterable[np.ndarray]],
) -> None:
    """`frames` makes those with some numbers. A folder keeps the ones that it has whole."""
    path = local(stage.path)
    if path.suffix:
        text = scene_text(scene, ".json", dest.parent) if path.suffix.lower() in PICTURES else ""
        write_movie(path, frames(range(count)), count, scene.size, scene.fps, text)
    else:
        path.mkdir(exist_ok=True)
        names = [frame_name(number, count, frame_format) for number in range(count)]
        wanted = [number for number, name in enumerate(names) if not _is_whole(path / name)]
        for number, frame in zip(wanted, frames(wanted), strict=True):
            temporary = local(stage.work) / names[number]
            write_movie(temporary, [frame], 1, scene.size, scene.fps)
            temporary.replace(path / names[number])


def _combined(first: CacheStats, second: CacheStats, sign: int) -> CacheStats:
    counts = {name: getattr(first, name) + sign * getattr(second, name) for name in ("hits", "misses", "evictions")}
    return CacheStats(**counts, bytes=max(first.bytes, second.bytes))


def _worker_pool(reopens: list[Callable[[], Source]], layers: list[Layer], scene: Scene, memory: int) -> FramePool:
    from voxkit.runtime.cluster import worker_threads

    with using(on_this_machine(worker_threads(), memory)):
        source, *others = (reopen() for reopen in reopens)
        prepared = PreparedVolume(source, opened := list(zip(others, layers, strict=True)))
    return FramePool(source, opened, Timeline(prepared, scene))


def _render_frame(pool: Handle[FramePool], number: int) -> _RenderedFrame:
    with single_threaded(False):  # a worker's tasks take turns, since they share its cache
        return pool().render_frame(number)


def _is_whole(frame: Path) -> bool:
    """A power cut can leave a file with its name and without its bytes."""
    with contextlib.suppress(OSError, SyntaxError, ValueError), Image.open(frame) as image:
        image.load()
        return True
    return False
