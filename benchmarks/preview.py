"""The preview's latency after a camera move, and its shaders beside the raycaster.

Argument: the name of a corpus volume (default mri_ch2_8bit). The shaders need a display: run under xvfb-run.
"""

import contextlib
import functools
import sys
import threading
import time
from collections.abc import Callable

import numpy as np
from common import fastest, print_table
from volumes import chosen, open_volume

from voxkit.api.open import opened
from voxkit.preview.controls import Controls
from voxkit.preview.display import current, display, hidden_window
from voxkit.preview.render_thread import Frame, RenderThread
from voxkit.rendering.cpu.backend import CpuBackend
from voxkit.rendering.prepare.volume import PreparedVolume
from voxkit.rendering.scene.camera import View
from voxkit.rendering.scene.look import INTERPOLATIONS, MODES, Look
from voxkit.rendering.scene.scene import Scene
from voxkit.runtime.budget import budget

TARGET_MS, THREADS, MEMORY, MOVES = 50, 2, 10**9, 20


def latency(prepared: PreparedVolume, scene: Scene) -> list[object]:
    """From a drag of 5° to a picture of its camera. A move interrupts the sharpening of the one before or,
    as in a steady drag, comes just after its first picture was begun.
    """
    controls, woken = Controls(prepared, scene, [CpuBackend(prepared)], str), threading.Semaphore(0)
    with contextlib.closing(RenderThread(woken.release, contextlib.nullcontext())) as render_thread:

        def move(wanted: Callable[[Frame], bool]) -> tuple[float, int]:
            start = time.perf_counter()
            controls.drag(scene.size[1] / 36, 0, False)
            render_thread.ask(request := controls.request())
            while not ((frame := render_thread.take()) and frame.request is request and wanted(frame)):
                woken.acquire()
            return 1000 * (time.perf_counter() - start), frame.stride

        move(lambda frame: frame.stride == 1)  # as the window opens
        firsts = []
        for number in range(MOVES):
            firsts.append(move(lambda _: True))
            time.sleep(0.01 * (number % 5))
        steady = []
        for _ in range(MOVES):
            controls.drag(scene.size[1] / 36, 0, False)
            render_thread.ask(controls.request())
            time.sleep(0.002)
            steady.append(move(lambda _: True))
        sharp = move(lambda frame: frame.stride == 1)[0]
    times, strides = np.transpose(firsts + steady)
    medians = np.median(times.reshape(2, -1), axis=1).tolist()
    return [*medians, float(times.max()), np.sum(times > TARGET_MS), int(np.median(strides)), round(sharp)]


def agreement(prepared: PreparedVolume, size: tuple[int, int] = (128, 128)) -> None:
    """Mean differences in grey levels, over the pixels that show something."""
    with display(), current(hidden_window((16, 16))):
        from voxkit.preview.gpu import GpuBackend

        gpu, camera, rows = GpuBackend(prepared), prepared.camera(View(), Look(), size), []
        for mode in MODES:
            row: list[object] = [mode]
            for interpolation in INTERPOLATIONS:
                look = Look(mode=mode, interpolation=interpolation)
                seen = next(gpu.pictures(look, camera, size, 1, threading.Event())).astype(float)
                cast = CpuBackend(prepared).picture(look, camera, size)
                row.append(f"{abs(seen - cast)[(seen + cast).any(axis=2)].mean():.4f}")
            rows.append(row)
        print_table(["GPU against CPU", *INTERPOLATIONS], rows)


def latencies(prepared: PreparedVolume) -> None:
    rows = []
    for mode, size in [("composite", (512, 512)), *((mode, Scene().size) for mode in MODES)]:
        scene = Scene(look=Look(mode=mode), size=size)
        measured, camera = latency(prepared, scene), prepared.camera(scene.camera, scene.look, size)
        whole = fastest(functools.partial(CpuBackend(prepared).picture, scene.look, camera, size), 1)
        rows.append([mode, f"{size[0]}²", *measured, round(1000 * whole)])
    times = ["Move ms", "Drag ms", "Worst ms", f"Over {TARGET_MS} ms"]
    print_table(["Mode", "Size", *times, "Stride", "Until sharp, ms", "A frame of `render`, ms"], rows)


def main() -> None:
    name = chosen(sys.argv[1:] or ["mri_ch2_8bit"])[0]
    with budget(THREADS, MEMORY), open_volume(name) as volume, opened(volume) as source:
        prepared = PreparedVolume(source)
        latencies(prepared)
        agreement(prepared)


if __name__ == "__main__":
    main()
