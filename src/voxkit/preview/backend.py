"""What the two ways to draw have in common, and the CPU's way."""

import threading
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from voxkit.rendering.prepare.volume import PreparedVolume
from voxkit.rendering.scene.camera import Camera
from voxkit.rendering.scene.look import Look


class Backend(Protocol):
    coarse: int  # the least stride of the first picture after a move

    def pictures(
        self, look: Look, camera: Camera, size: tuple[int, int], coarsest: int, cancel: threading.Event
    ) -> Iterator[np.ndarray]:
        """As `PreparedVolume.pictures`."""

    def describe(self) -> str:
        """Its name and the resolution of its last picture. Any thread may ask."""


class CpuBackend:
    """The raycaster of `voxkit render`."""

    coarse = 4

    def __init__(self, prepared: PreparedVolume) -> None:
        self._prepared, self.pictures = prepared, prepared.pictures

    def describe(self) -> str:
        level = self._prepared.level
        return f"CPU, level {level}, {'×'.join(map(str, self._prepared.caster.levels[level].source.shape[2:]))}"
