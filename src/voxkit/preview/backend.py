"""What the window needs of a backend, the CPU's or the GPU's."""

import threading
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from voxkit.rendering.scene.camera import Camera
from voxkit.rendering.scene.look import Look


class Backend(Protocol):
    coarse: int  # the least stride of the first picture after a move

    def pictures(
        self, look: Look, camera: Camera, size: tuple[int, int], coarsest: int, cancel: threading.Event
    ) -> Iterator[np.ndarray]:
        """As `CpuBackend.pictures`."""

    def describe(self) -> str:
        """Its name and the resolution of its last picture. Any thread may ask."""
