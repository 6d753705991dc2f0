"""Making the frames of a film, here or on a cluster, and writing them."""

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
from voxkit.core.source import Source
from voxkit.formats.movie import frame_name, write_movie
from voxkit.output.staging import Stage
from voxkit.rendering.cpu.cache import CacheStats
from voxkit.rendering.prepare.volume import Studio
from voxkit.rendering.scene.scene import Scene
from voxkit.rendering.timeline import Film
from voxkit.runtime.handles import Shared
from voxkit.runtime.progress import tracked
from voxkit.runtime.resources import current
from voxkit.runtime.streaming import portable
from voxkit.runtime.threads import one_thread


class _Shot(NamedTuple):
    picture: np.ndarray
    level: int  # of the pyramid
    empty: bool
    cache: CacheStats  # what it did to the cache


class Crew:
    """Makes frames one at a time, each on all threads. Its attributes sum up those made so far, anywhere."""

    def __init__(self, source: Source, studio: Studio, film: Film) -> None:
        self._source, self._studio, self._film, self._turn = source, studio, film, threading.Lock()
        self.levels: set[int] = set()
        self.cache = CacheStats()
        self._empty_frames = 0

    @property
    def only_background(self) -> bool:
        return self._empty_frames == self._film.length

    def write(self, stage: Stage, frame_format: str | None) -> None:
        path, scene, count = local(stage.path), self._film.scene, self._film.length
        if path.suffix:
            write_movie(path, self._frames(range(count)), count, scene.size, scene.fps)
            return
        path.mkdir(exist_ok=True)
        names = [frame_name(number, count, frame_format) for number in range(count)]
        wanted = [number for number, name in enumerate(names) if not _is_whole(path / name)]
        for number, frame in zip(wanted, self._frames(wanted), strict=True):
            draft = local(stage.work) / names[number]
            write_movie(draft, [frame], 1, scene.size, scene.fps)
            draft.replace(path / names[number])

    def _frames(self, numbers: Sequence[int]) -> Iterator[np.ndarray]:
        shots: Iterator[_Shot] = map(self.shoot, numbers)
        if cluster := current().cluster:
            source = portable(self._source)
            assert source.recipe
            crew = Shared(self, functools.partial(_worker_crew, source.recipe, self._film.scene, current().limit))
            shots = cluster.map(functools.partial(_shoot, crew), numbers, heavy=source.in_memory)
        for shot in tracked(shots, "Rendering", len(numbers)):
            self.levels.add(shot.level)
            self.cache = _combined(self.cache, shot.cache, 1)
            self._empty_frames += shot.empty
            yield shot.picture

    def shoot(self, number: int) -> _Shot:
        with self._turn:
            before = dataclasses.replace(self._studio.caster.stats)
            picture = self._film.frame(number)
            used = _combined(self._studio.caster.stats, before, -1)
            return _Shot(picture, self._studio.level, not self._studio.met_matter, used)


def _combined(first: CacheStats, second: CacheStats, sign: int) -> CacheStats:
    counts = {name: getattr(first, name) + sign * getattr(second, name) for name in ("hits", "misses", "evictions")}
    return CacheStats(**counts, bytes=max(first.bytes, second.bytes))


def _worker_crew(recipe: Callable[[], Source], scene: Scene, memory: int) -> Crew:
    from voxkit.runtime.cluster import worker_threads

    studio = Studio(source := recipe(), memory, worker_threads())
    return Crew(source, studio, Film(studio, scene))


def _shoot(crew: Shared[Crew], number: int) -> _Shot:
    with one_thread(False):  # a worker's tasks take turns, since they share its cache
        return crew().shoot(number)


def _is_whole(frame: Path) -> bool:
    """A power cut can leave a file with its name and without its bytes."""
    with contextlib.suppress(OSError, SyntaxError, ValueError), Image.open(frame) as image:
        image.load()
        return True
    return False
