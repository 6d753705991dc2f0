"""Pictures from the CPU raycaster."""

import threading
from collections.abc import Iterator

import numpy as np

from voxkit.rendering.compositing import compose, refinements, upsampled
from voxkit.rendering.cpu.caster import Lattice, Raycaster
from voxkit.rendering.prepare.volume import PreparedVolume
from voxkit.rendering.scene.camera import Camera
from voxkit.rendering.scene.look import Look


class CpuBackend:
    """A picture depends only on the source, the look, the camera and the size: not on the cache or earlier pictures."""

    coarse = 4  # as in the preview's `Backend`

    def __init__(self, prepared: PreparedVolume) -> None:
        self.prepared, self.caster = prepared, Raycaster(prepared)
        self.level, self.hit_volume = 0, False  # of the last picture: its level, and whether any of the volume shows

    def pictures(
        self, look: Look, camera: Camera, size: tuple[int, int], coarsest: int, cancel: threading.Event
    ) -> Iterator[np.ndarray]:
        """A picture for each of the `refinements` from `coarsest`. Nothing more comes once `cancel` is set."""
        resolved, (width, height) = self.prepared.resolve(look), (side * look.supersample for side in size)
        self.level = level = self.prepared.choose_level(resolved.look, camera, height)
        image = np.zeros(width * height + 1, np.int32)
        pixels = image[:-1].view(np.uint8).reshape(height, width, 4)
        for stride in refinements(coarsest):
            between = [Lattice(x * stride, y * stride, 2 * stride) for x, y in ((1, 0), (0, 1), (1, 1))]
            for lattice in [Lattice(stride=stride)] if stride == coarsest else between:
                self.caster.cast(resolved, camera, level, image, width, lattice, cancel)
            if cancel.is_set():
                return
            self.hit_volume = bool(image[:-1].any())
            yield compose(
                upsampled(pixels, stride) if stride > 1 else pixels, resolved.look, camera, self.prepared.space
            )

    def picture(self, look: Look, camera: Camera, size: tuple[int, int]) -> np.ndarray:
        return next(self.pictures(look, camera, size, 1, threading.Event()))

    def describe(self) -> str:
        return f"CPU, level {self.level}, {'×'.join(map(str, self.prepared.levels[self.level].source.shape[2:]))}"
