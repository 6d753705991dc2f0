"""What the two ways to draw have in common, and the CPU's way."""

import threading
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from voxkit.rendering.prepare.volume import Studio
from voxkit.rendering.scene.camera import Camera
from voxkit.rendering.scene.look import Look


class Way(Protocol):
    coarse: int  # the least stride of the first picture after a move

    def pictures(
        self, look: Look, camera: Camera, size: tuple[int, int], coarsest: int, cancel: threading.Event
    ) -> Iterator[np.ndarray]:
        """As `Studio.pictures`."""

    def describe(self) -> str:
        """Its name and the resolution of its last picture. Any thread may ask."""


class Cpu:
    """The raycaster of `voxkit render`."""

    coarse = 4

    def __init__(self, studio: Studio) -> None:
        self._studio, self.pictures = studio, studio.pictures

    def describe(self) -> str:
        level = self._studio.level
        return f"CPU, level {level}, {'×'.join(map(str, self._studio.caster.levels[level].source.shape[2:]))}"
