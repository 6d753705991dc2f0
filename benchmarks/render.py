"""The raycaster beside vtkFixedPointVolumeRayCastMapper, and with a small cache; then the tables of light.py.

Arguments: the names of corpus volumes, in place of the usual two. VTK needs a display: run under xvfb-run.
"""

import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import vtk
from common import fastest, print_table
from light import OPAQUE, TRANSLUCENT, soft_light, step_errors
from volumes import chosen, load_volume
from vtk.util import numpy_support

import voxkit
from voxkit.rendering.cpu import modes

VOLUMES, SIZE, THREADS = ("mri_ch2_8bit", "mri_t2_head"), (512, 512), 2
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


def small_cache(data: np.ndarray, store: Path, look: dict[str, Any], camera: voxkit.Camera) -> None:
    rows, pictures = [], []
    for name, memory in {"all cubes": 10 * data.nbytes, "a tenth of the volume": data.nbytes // 10}.items():
        renderer, start = voxkit.Renderer(store, workers=THREADS, memory=memory, **look), time.perf_counter()
        pictures.append(renderer.render(camera, SIZE))
        milliseconds, same = round(1000 * (time.perf_counter() - start)), np.array_equal(pictures[0], pictures[-1])
        rows.append([name, milliseconds, renderer.cache.misses, "yes" if same else "no"])
    print_table(["The cache holds", "First frame ms", "Cubes decoded", "Same picture"], rows)


def staged(name: str, folder: Path) -> tuple[np.ndarray, Path, dict[str, dict[str, Any]], voxkit.Camera]:
    """A volume, its store, the looks over its values, and a camera on it."""
    data = load_volume(name)[0, 0]
    voxkit.compress(data, store := folder / f"{name}.ome.zarr")
    middle, brightest = np.array(data.shape) // 2, 255 if data.itemsize == 1 else np.quantile(data, 0.9999)
    camera = voxkit.Camera(middle + np.array([90, 412, 200]) * max(data.shape) / 217, middle, (1, 0, 0))
    stretch = (brightest / 255, 1, 1, 1, 1)
    looks = {kind: look | {"transfer": np.multiply(look["transfer"], stretch)} for kind, look in LOOKS.items()}
    return data, store, looks, camera


def main(folder: Path) -> None:
    volumes = {name: staged(name, folder) for name in chosen(sys.argv[1:] or VOLUMES)}
    rows = [
        [name, kind, *beside_vtk(data, store, look, camera)]
        for name, (data, store, looks, camera) in volumes.items()
        for kind, look in looks.items()
    ]
    print_table(["Volume", "Look", "voxkit ms", "VTK ms", "× VTK", "Difference", "Cold cache ms"], rows)
    data, store, looks, camera = next(iter(volumes.values()))
    small_cache(data, store, looks["translucent"], camera)
    soft_light(list(volumes)[:1])
    step_errors()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
