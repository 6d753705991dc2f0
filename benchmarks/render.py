"""A 512² frame of mri_ch2_8bit beside vtkFixedPointVolumeRayCastMapper. VTK needs a display: run under xvfb-run."""

import tempfile
from pathlib import Path

import numpy as np
import vtk
from common import fastest, print_table, shared_module
from vtk.util import numpy_support

import voxkit

SIZE, THREADS = 512, 2
TRANSFERS = {
    "opaque": [(0, 0, 0, 0, 0), (40, 0.3, 0.2, 0.2, 0), (90, 1, 0.9, 0.8, 0.6), (255, 1, 1, 1, 0.9)],
    "translucent": [(0, 0, 0, 0, 0), (20, 0.3, 0.2, 0.2, 0), (120, 1, 0.9, 0.8, 0.02), (255, 1, 1, 1, 0.05)],
}


def vtk_window(data: np.ndarray, transfer: list[tuple[float, ...]], camera: voxkit.Camera) -> vtk.vtkRenderWindow:
    image, mapper = vtk.vtkImageData(), vtk.vtkFixedPointVolumeRayCastMapper()
    image.SetDimensions(data.shape[::-1])
    image.GetPointData().SetScalars(numpy_support.numpy_to_vtk(data.ravel(), deep=True))
    mapper.SetInputData(image)
    mapper.SetAutoAdjustSampleDistances(False)
    mapper.SetSampleDistance(1)
    mapper.SetNumberOfThreads(THREADS)
    colors, opacities, volume = vtk.vtkColorTransferFunction(), vtk.vtkPiecewiseFunction(), vtk.vtkVolume()
    for value, red, green, blue, opacity in transfer:
        colors.AddRGBPoint(value, red, green, blue)
        opacities.AddPoint(value, opacity)
    volume.SetMapper(mapper)
    volume.GetProperty().SetColor(colors)
    volume.GetProperty().SetScalarOpacity(opacities)
    volume.GetProperty().SetInterpolationTypeToLinear()
    renderer, window = vtk.vtkRenderer(), vtk.vtkRenderWindow()
    renderer.AddVolume(volume)
    view = renderer.GetActiveCamera()
    view.SetPosition(camera.position[::-1])
    view.SetFocalPoint(camera.target[::-1])
    view.SetViewUp(camera.up[::-1])
    view.SetViewAngle(camera.fov)
    renderer.ResetCameraClippingRange()
    window.AddRenderer(renderer)
    window.SetSize(SIZE, SIZE)
    return window


def compare(name: str, data: np.ndarray, store: Path) -> list[object]:
    camera = voxkit.Camera((180, 520, 290), (90, 108, 90), (1, 0, 0))
    window = vtk_window(data, TRANSFERS[name], camera)
    renderer = voxkit.Renderer(store, transfer=TRANSFERS[name], workers=THREADS)
    theirs, ours = fastest(window.Render, 7), fastest(lambda: renderer.render(camera, (SIZE, SIZE)), 7)
    pixels = vtk.vtkUnsignedCharArray()
    window.GetPixelData(0, 0, SIZE - 1, SIZE - 1, 1, pixels, 0)
    picture = numpy_support.vtk_to_numpy(pixels).reshape(SIZE, SIZE, 3)[::-1].astype(float)
    difference = abs(picture - renderer.render(camera, (SIZE, SIZE))).mean()
    return [name, 1000 * ours, 1000 * theirs, theirs / ours, float(difference)]


if __name__ == "__main__":
    corpus = shared_module("corpus")
    head = corpus.load(next(entry for entry in corpus.core() if entry["name"] == "mri_ch2_8bit"))[0, 0]
    with tempfile.TemporaryDirectory() as folder:
        voxkit.compress(head, path := Path(folder, "head.ome.zarr"))
        header = ["transfer", "voxkit ms", "VTK ms", "× VTK", "mean difference"]
        print_table(header, [compare(name, head, path) for name in TRANSFERS])
