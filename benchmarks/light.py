"""Softly lit and unshaded frames over an orbit, beside OSPRay's scivis; and the error of the default step.

Arguments: the names of corpus volumes. OSPRay is called through ospray.py in VOXKIT_SHARED, which says how to set
OSPRAY_PREFIX; without that variable its columns are left empty. `--pictures FOLDER` also saves a frame of ours and one
of OSPRay's path tracer.
"""

import argparse
import functools
import importlib
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from common import print_table
from PIL import Image
from volumes import SHARED, chosen, load_volume

import voxkit

SIZES, FRAMES, THREADS, LIGHT = ((512, 512), (1920, 1080)), 36, 2, (-40, 40)
PEER_FRAMES = 3  # of the orbit, evenly spread, since each takes seconds
OPAQUE = [(0, 0, 0, 0, 0), (40, 0.3, 0.2, 0.2, 0), (90, 1, 0.9, 0.8, 0.6), (255, 1, 1, 1, 0.9)]
TRANSLUCENT = [(0, 0, 0, 0, 0), (20, 0.3, 0.2, 0.2, 0), (120, 1, 0.9, 0.8, 0.02), (255, 1, 1, 1, 0.05)]
HEADS = {"mri_t1_forrest_dicom": 0.7, "ct_head_dicom": 1.0}  # and their default steps


def peer() -> Any:
    if "OSPRAY_PREFIX" not in os.environ:
        return None
    os.environ.setdefault("OSPRAY_NUM_THREADS", str(THREADS))
    sys.path.append(str(SHARED))
    return importlib.import_module("ospray")


def toward_sun(camera: voxkit.Camera) -> np.ndarray:
    back = np.subtract(camera.position, camera.target)
    right = np.cross(back, camera.up)
    back, right, up = (v / np.linalg.norm(v) for v in (back, right, np.cross(right, back)))
    azimuth, elevation = np.radians(LIGHT)
    return np.cos(elevation) * (np.cos(azimuth) * back + np.sin(azimuth) * right) + np.sin(elevation) * up


def orbit_seconds(renderer: voxkit.Renderer, cameras: list[voxkit.Camera], size: tuple[int, int], **look: Any) -> float:
    """For a frame, with its share of all that `look` has to prepare. The cubes are decoded before."""
    for camera in cameras[:: FRAMES // 6]:
        renderer.render(camera, (128, 128))
    start = time.perf_counter()
    renderer.update(**look)
    for camera in cameras:
        renderer.render(camera, size)
    return (time.perf_counter() - start) / len(cameras)


def beside_peer(ours: float, scene: Callable[[voxkit.Camera], Any] | None, cameras: list[Any], size: Any) -> list[Any]:
    """The peer's milliseconds for a frame of the `scene` of each camera, and their ratio to our seconds."""
    if scene is None:
        return ["", ""]
    times = []
    for camera in cameras[:: FRAMES // PEER_FRAMES]:
        made = scene(camera)
        made.render(camera.position, camera.target, camera.up, camera.fov, (16, 16))  # what it sets up is not counted
        start = time.perf_counter()
        made.render(camera.position, camera.target, camera.up, camera.fov, size)
        times.append(time.perf_counter() - start)
    return [round(1000 * np.mean(times)), float(np.mean(times)) / ours]


def lit_scene(ospray: Any, data: np.ndarray, transfer: Any, camera: voxkit.Camera) -> Any:
    return ospray.Scene(data, transfer, sun=(toward_sun(camera), 1.0), shading=1.0, shadows=True, aoSamples=1)


def unlit_scene(ospray: Any, data: np.ndarray, transfer: Any, _: voxkit.Camera) -> Any:
    return ospray.Scene(data, transfer)


def save_pictures(ospray: Any, data: np.ndarray, transfer: Any, camera: voxkit.Camera, path: Path) -> None:
    ours = voxkit.Renderer(data, transfer=transfer, light=LIGHT).render(camera, 384)
    scene = ospray.Scene(data, transfer, "pathtracer", sun=(toward_sun(camera), 3.0), ambient=0.55, pixelSamples=8)
    theirs = scene.render(camera.position, camera.target, camera.up, camera.fov, (384, 384))
    Image.fromarray(np.hstack([ours, np.rint(255 * theirs.clip(0, 1) ** (1 / 2.2)).astype(np.uint8)])).save(path)


def soft_light(names: list[str], pictures: Path | None = None) -> None:
    ospray, rows, unshaded_rows = peer(), [], []
    for look in ({}, {"shading": True}, {"light": LIGHT}):  # loads the kernels
        voxkit.Renderer(np.full((4, 4, 4), 99, np.uint8), transfer=OPAQUE, **look).render(size=4)
    for name in chosen(names):
        data = load_volume(name)[0, 0]
        stretch = ((255 if data.itemsize == 1 else np.quantile(data, 0.9999)) / 255, 1, 1, 1, 1)
        transfer, faint = np.multiply(OPAQUE, stretch), np.multiply(TRANSLUCENT, stretch)
        for size in SIZES:
            shaded, soft = (voxkit.Renderer(data, workers=THREADS, transfer=transfer, shading=True) for _ in range(2))
            cameras = [shaded.camera(azimuth=360 * n / FRAMES, up="z", size=size) for n in range(FRAMES)]
            plain, lit = orbit_seconds(shaded, cameras, size), orbit_seconds(soft, cameras, size, light=LIGHT)
            case, scene = [name, "{}×{}".format(*size)], ospray and functools.partial(lit_scene, ospray, data, transfer)
            rows.append([*case, 1000 * plain, 1000 * lit, lit / plain, *beside_peer(lit, scene, cameras, size)])
            for kind, own in {"opaque": transfer, "translucent": faint}.items():
                ours = orbit_seconds(voxkit.Renderer(data, workers=THREADS, transfer=own), cameras, size)
                scene = ospray and functools.partial(unlit_scene, ospray, data, own)
                unshaded_rows.append([*case, kind, 1000 * ours, *beside_peer(ours, scene, cameras, size)])
        if pictures and ospray:
            save_pictures(ospray, data, transfer, cameras[FRAMES // 2 + 3], pictures / f"{name}.png")
    print_table(["Volume", "Size", "Shaded ms", "Soft ms", "× shaded", "OSPRay ms", "× OSPRay"], rows)
    print_table(["Volume", "Size", "Look", "Unshaded ms", "OSPRay ms", "× OSPRay"], unshaded_rows)


def step_errors() -> None:
    rows = []
    for path in (SHARED / "corpus" / name for name in HEADS):
        if path.exists():
            renderer = voxkit.Renderer(path)
            usual = renderer.render().astype(float)
            renderer.update(step=HEADS[path.name] / 8)
            errors = abs(usual - (fine := renderer.render()))
            rows.append([path.name, float(errors.mean()), float(errors[fine.any(axis=2)].mean())])
    print_table(["Volume", "Grey levels from an eighth of the step", "Where the volume shows"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", default=["mri_ch2_8bit"])
    parser.add_argument("--pictures", type=Path)
    given = parser.parse_args()
    soft_light(given.names, given.pictures)
    step_errors()
