"""512² frames beside vtkFixedPointVolumeRayCastMapper. VTK needs a display: run under xvfb-run.

Arguments: the names of corpus volumes (default mri_ch2_8bit), and `--more` for interpolations, caches and start-up.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import vtk
from common import fastest, print_table, shared_module
from vtk.util import numpy_support

import voxkit
from voxkit.raycast import modes

SIZE, THREADS = (512, 512), 2
OPAQUE = [(0, 0, 0, 0, 0), (40, 0.3, 0.2, 0.2, 0), (90, 1, 0.9, 0.8, 0.6), (255, 1, 1, 1, 0.9)]
TRANSLUCENT = [(0, 0, 0, 0, 0), (20, 0.3, 0.2, 0.2, 0), (120, 1, 0.9, 0.8, 0.02), (255, 1, 1, 1, 0.05)]
LOOKS: dict[str, dict[str, Any]] = {  # values are for a brightest voxel of 255
    "opaque": {"transfer": OPAQUE},
    "translucent": {"transfer": TRANSLUCENT},
    "opaque, shaded": {"transfer": OPAQUE, "shading": True},
    "translucent, shaded": {"transfer": TRANSLUCENT, "shading": True},
    "maximum": {"transfer": [(0, 0, 0, 0, 1), (255, 1, 1, 1, 1)], "mode": "maximum"},
}


def vtk_window(data: np.ndarray, look: dict[str, Any], camera: voxkit.Camera) -> vtk.vtkRenderWindow:
    image, mapper = vtk.vtkImageData(), vtk.vtkFixedPointVolumeRayCastMapper()
    image.SetDimensions(data.shape[::-1])
    image.GetPointData().SetScalars(numpy_support.numpy_to_vtk(data.ravel(), deep=True))
    mapper.SetInputData(image)
    mapper.SetAutoAdjustSampleDistances(False)
    mapper.SetSampleDistance(1)
    mapper.SetNumberOfThreads(THREADS)
    colors, opacities, volume = vtk.vtkColorTransferFunction(), vtk.vtkPiecewiseFunction(), vtk.vtkVolume()
    for value, red, green, blue, opacity in look["transfer"]:
        colors.AddRGBPoint(value, red, green, blue)
        opacities.AddPoint(value, opacity)
    volume.SetMapper(mapper)
    volume.GetProperty().SetColor(colors)
    volume.GetProperty().SetScalarOpacity(opacities)
    volume.GetProperty().SetInterpolationTypeToLinear()
    volume.GetProperty().SetShade(look.get("shading", False))
    volume.GetProperty().SetAmbient(modes.AMBIENT)
    volume.GetProperty().SetDiffuse(modes.DIFFUSE)
    volume.GetProperty().SetSpecular(modes.SPECULAR)
    volume.GetProperty().SetSpecularPower(16)
    if look.get("mode") == "maximum":
        mapper.SetBlendModeToMaximumIntensity()
    renderer, window = vtk.vtkRenderer(), vtk.vtkRenderWindow()
    renderer.AddVolume(volume)
    light = vtk.vtkLight()
    light.SetLightTypeToHeadlight()
    light.SetAmbientColor(1, 1, 1)  # VTK's own light has none, which switches the ambient term off
    renderer.AddLight(light)
    view = renderer.GetActiveCamera()
    view.SetPosition(camera.position[::-1])
    view.SetFocalPoint(camera.target[::-1])
    view.SetViewUp(camera.up[::-1])
    view.SetViewAngle(camera.fov)
    renderer.ResetCameraClippingRange()
    window.AddRenderer(renderer)
    window.SetSize(*SIZE)
    return window


def beside_vtk(data: np.ndarray, store: Path, look: dict[str, Any], camera: voxkit.Camera) -> list[object]:
    window, renderer = vtk_window(data, look, camera), voxkit.Renderer(store, workers=THREADS, **look)
    rounds = [(fastest(window.Render, 1), fastest(lambda: renderer.render(camera, SIZE), 2)) for _ in range(3)]
    theirs, ours = np.min(rounds, axis=0).tolist()
    cold = fastest(lambda: voxkit.Renderer(store, workers=THREADS, **look).render(camera, SIZE), 1)
    pixels = vtk.vtkUnsignedCharArray()
    window.GetPixelData(0, 0, SIZE[0] - 1, SIZE[1] - 1, 1, pixels, 0)
    picture = numpy_support.vtk_to_numpy(pixels).reshape(*SIZE[::-1], 3)[::-1].astype(float)
    difference = float(abs(picture - renderer.render(camera, SIZE)).mean())
    return [1000 * ours, round(1000 * theirs), theirs / ours, difference, round(1000 * cold)]


def interpolations(data: np.ndarray, store: Path, look: dict[str, Any], camera: voxkit.Camera) -> None:
    """Cycles are for rays that cross a faint volume whole, so that every sample is taken and their number is known."""
    lines = Path("/proc/cpuinfo").read_text().splitlines() if sys.platform == "linux" else []
    hertz = next((1e6 * float(line.split(":")[1]) for line in lines if line.startswith("cpu MHz")), np.nan)
    middle, faint = (np.array(data.shape) - 1) / 2, [(0, 0, 0, 0, 1e-3), (int(data.max()), 1, 1, 1, 2e-3)]
    fov = np.degrees(2 * np.arctan(0.99 * middle[1:].min() / data.shape[0]))
    straight = voxkit.Camera(middle - (data.shape[0], 0, 0), middle, fov=fov, orthographic=True)
    rows = []
    for name in ("linear", "nearest", "cosine", "cubic"):
        usual = voxkit.Renderer(store, workers=THREADS, interpolation=name, **look)
        every = voxkit.Renderer(store, workers=1, interpolation=name, transfer=faint)
        seconds = fastest(lambda usual=usual: usual.render(camera, SIZE))  # type: ignore[misc]
        whole = fastest(lambda every=every: every.render(straight, (256, 256)))  # type: ignore[misc]
        rows.append([name, 1000 * seconds, whole * hertz / (256**2 * data.shape[0])])
    header = ["interpolation", "translucent ms", f"cycles a sample at {hertz / 1e9:.2f} GHz", "× linear"]
    print_table(header, [[*row, row[1] / rows[0][1]] for row in rows])  # type: ignore[operator]


def small_cache(data: np.ndarray, store: Path, look: dict[str, Any], camera: voxkit.Camera) -> None:
    rows, pictures = [], []
    for name, memory in {"all": 10 * data.nbytes, "a tenth": data.nbytes // 10}.items():
        renderer, start = voxkit.Renderer(store, workers=THREADS, memory=memory, **look), time.perf_counter()
        pictures.append(renderer.render(camera, SIZE))
        rows.append([name, round(1000 * (time.perf_counter() - start)), renderer.cache.misses])
        rows[-1].append(np.array_equal(pictures[0], pictures[-1]))
    print_table(["cache", "first frame ms", "cubes decoded", "same picture"], rows)
    renderer = voxkit.Renderer(store, workers=THREADS)
    coarse = fastest(lambda: next(renderer.progressive(camera, SIZE)))
    print(f"First progressive picture in the default look: {1000 * coarse:.1f} ms\n")


def start_up(data: np.ndarray, folder: Path) -> None:
    voxkit.decompress(data[::3, ::3, ::3], small := folder / "small.tif", overwrite=True)
    command = [sys.executable, "-m", "voxkit", "render", str(small), str(folder / "small.png"), "--overwrite", "-q"]
    start = time.perf_counter()
    subprocess.run(command, check=True, env=os.environ | {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=folder)})
    first = time.perf_counter() - start
    print(f"voxkit render: {first:.1f} s the first time, then {fastest(lambda: subprocess.check_call(command)):.2f} s")


def measure(name: str, folder: Path) -> None:
    corpus = shared_module("corpus")
    data = corpus.load(next(entry for entry in corpus.entries() if entry["name"] == name))[0, 0]
    voxkit.compress(data, store := folder / f"{name}.ome.zarr")
    middle, scale = np.array(data.shape) // 2, 255 if data.itemsize == 1 else np.quantile(data, 0.9999)
    camera = voxkit.Camera(middle + np.array([90, 412, 200]) * max(data.shape) / 217, middle, (1, 0, 0))
    stretch = (scale / 255, 1, 1, 1, 1)
    looks = {kind: look | {"transfer": np.multiply(look["transfer"], stretch)} for kind, look in LOOKS.items()}
    if "--more" in sys.argv:
        interpolations(data, store, looks["translucent"], camera)
        small_cache(data, store, looks["translucent"], camera)
        start_up(data, folder)
    else:
        header = [name, "voxkit ms", "VTK ms", "× VTK", "mean difference", "cold cache ms"]
        print_table(header, [[kind, *beside_vtk(data, store, look, camera)] for kind, look in looks.items()])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        for volume in [word for word in sys.argv[1:] if word != "--more"] or ["mri_ch2_8bit"]:
            measure(volume, Path(temporary))
