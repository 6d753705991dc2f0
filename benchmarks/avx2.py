"""The headline speeds with kernels compiled for AVX2 alone. The peers run as they were built."""

import tempfile
from pathlib import Path

import lossless
import render
from common import geometric_mean, print_table, use_avx2_alone
from volumes import chosen


def main(folder: Path) -> None:
    rows: list[list[object]] = []
    for title in ("default", "fast", "max", "cube"):
        means = lossless.measure(title)["geometric mean"]
        rows += [[f"{title}: {column}", value] for column, value in means.items() if "×" in column]
    volumes = [render.staged(name, folder) for name in chosen(render.VOLUMES)]
    for kind in ("opaque", "translucent"):
        timings = (render.beside_vtk(data, store, looks[kind], camera) for data, store, looks, camera in volumes)
        rows.append([f"raycasting, {kind}: × VTK", geometric_mean(ratio for _, _, ratio, *_ in timings)])
    print_table(["what", "with AVX2 alone"], rows)


if __name__ == "__main__":
    use_avx2_alone()
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
