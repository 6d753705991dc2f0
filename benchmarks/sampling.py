"""The raycaster's cycles a sample beside its limit, on one thread and with AVX2."""

import functools
import math
from typing import Any

import numpy as np
from common import INSTRUCTIONS_A_CYCLE, clock_hertz, fastest, print_table, use_avx2_alone
from volumes import chosen, load_volume

import voxkit
from voxkit.kernels.lane_type import WIDTH

# Each sampler's type, look, and the instructions in one step of 16 rays through matter. They were counted by stepping
# through the AVX2 code of LLVM 22, and must be counted again when `march` changes.
SAMPLERS: dict[str, tuple[str, dict[str, Any], int]] = {
    "linear": ("uint8", {}, 487),
    "linear, 16 bits": ("uint16", {}, 519),
    "nearest": ("uint8", {"interpolation": "nearest"}, 508),
    "cosine": ("uint8", {"interpolation": "cosine"}, 593),
    "cubic": ("uint8", {"interpolation": "cubic"}, 1878),
    "linear, shaded": ("uint8", {"shading": True}, 1821),
}


def cycles(data: np.ndarray) -> None:
    """Parallel rays cross a faint volume from its first slice to its last, so each takes one sample in every slice."""
    middle, size = (np.array(data.shape) - 1) / 2, (256, 256)
    fov = np.degrees(2 * np.arctan(0.99 * middle[1:].min() / len(data)))
    camera = voxkit.Camera(middle - (len(data), 0, 0), middle, fov=fov, orthographic=True)
    levels, faint = (data * (255 / data.max())).clip(0), [(0, 0, 0, 0, 1e-3), (255, 1, 1, 1, 2e-3)]
    renderers = [
        voxkit.Renderer(levels.astype(dtype), workers=1, transfer=faint, **look) for dtype, look, _ in SAMPLERS.values()
    ]
    rounds = [[fastest(functools.partial(each.render, camera, size), 1) for each in renderers] for _ in range(3)]
    measured = (np.min(rounds, axis=0) * clock_hertz() / (math.prod(size) * len(data))).tolist()
    rows = []
    for (name, (*_, instructions)), taken in zip(SAMPLERS.items(), measured, strict=True):
        limit = instructions / WIDTH / INSTRUCTIONS_A_CYCLE
        rows.append([name, taken, taken / measured[0], instructions, limit, taken / limit])
    print_table(["Sampling", "Cycles a sample", "× linear", "Instructions a step", "Limit, cycles", "× limit"], rows)


if __name__ == "__main__":
    use_avx2_alone()  # the code whose instructions were counted
    cycles(load_volume(chosen(["mri_ch2_8bit"])[0])[0, 0])
