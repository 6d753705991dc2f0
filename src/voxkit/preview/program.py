"""The GLSL of shaders/, put together for one look and given its numbers."""

import importlib.resources
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from vispy import gloo

from voxkit.rendering.cpu import interpolation, modes, records
from voxkit.rendering.prepare.optics import Tables
from voxkit.rendering.prepare.ray_setup import RaySetup
from voxkit.rendering.prepare.records import COMPOSITE, OPACITY, TABLE_SIZE, Optics
from voxkit.rendering.scene.look import INTERPOLATIONS, MODES

_PLANES = 22  # as in rays.glsl
_SHARED = {
    **{name.upper(): number for names in (MODES, INTERPOLATIONS) for number, name in enumerate(names)},
    "TABLE_SIZE": float(TABLE_SIZE),
    "CLEAR_ENOUGH": records.CLEAR_ENOUGH,
    "AMBIENT": modes.AMBIENT,
    "DIFFUSE": modes.DIFFUSE,
    "SPECULAR": modes.SPECULAR,
    "FAINT": modes.FAINT,
    "TRUSTED": interpolation.TRUSTED,
}


def _glsl(name: str) -> str:
    return importlib.resources.files("voxkit.shaders").joinpath(f"{name}.glsl").read_text("ascii")


def fragment_source(optics: Optics, channels: int) -> str:
    """What decides a loop's form is a constant in the source, so that the driver compiles only what is used."""
    taps = optics.taps if optics.mode == OPACITY else [1.0]
    constants = {
        "MODE": optics.mode,
        "INTERPOLATION": optics.interpolation,
        "SHADING": int(optics.shading),
        "TRUE_COLOR": int(optics.true_color),
        "NORMALIZE": int(optics.normalize),
        "TAP_COUNT": len(taps),
        "TAPS": ", ".join(f"{tap:.9f}" for tap in taps),
        "EACH_CHANNEL(DO)": " ".join(f"DO(voxels{i}, map{i})" for i in range(channels)),
    }
    uniforms = [f"{kind}{i}" for i in range(channels) for kind in ("sampler3D voxels", "vec4 map")]
    return joined_source(constants, uniforms, "composite" if optics.mode == COMPOSITE else "project")


def joined_source(constants: Mapping[str, object], uniforms: Sequence[str], last_file: str) -> str:
    lines = ["#version 120", *(f"#define {name} {value}" for name, value in {**_SHARED, **constants}.items())]
    lines += [f"uniform {uniform};" for uniform in uniforms]
    return "\n".join([*lines, *map(_glsl, ("rays", "sampling", "pixel", last_file))])


def make_program(fragment: str) -> Any:
    program = gloo.Program(_glsl("cover"), fragment)
    program["corner"] = np.array([(-1, -1), (3, -1), (-1, 3)], np.float32)
    return program


def set_look(program: Any, tables: Tables, shown: Sequence[int], textures: Sequence[Any]) -> None:
    """`textures` are those of the channels that are `shown`."""
    optics, full = tables.optics, 255 if tables.quantizer.narrow else 65535
    program["tables"] = gloo.Texture2D(optics.tables[list(shown)], internalformat="rgba16", interpolation="nearest")
    program["size"] = textures[0].shape[:3]
    for i, (channel, texture) in enumerate(zip(shown, textures, strict=True)):
        row = (i + 0.5) / len(shown)
        program[f"voxels{i}"] = texture
        program[f"map{i}"] = optics.scales[channel] * full, optics.shifts[channel], optics.floors[channel], row
    if optics.mode == COMPOSITE:
        program["face_steps"] = optics.face_steps
    elif optics.mode == OPACITY:
        program["translucency"], program["deepest"] = optics.fade[0, 1], optics.fade.shape[1] - 1


def set_rows(program: Any, **arrays: np.ndarray) -> None:
    for name, rows in arrays.items():
        for i, row in enumerate(rows):  # given a whole array a second time, vispy sets only its first row
            program[f"{name}[{i}]"] = row


def set_rays(program: Any, setup: RaySetup, size: tuple[int, int], jitter: bool) -> None:
    planes = np.vstack([setup.planes, np.tile([0, 0, 0, 1], (_PLANES - len(setup.planes), 1))])
    set_rows(program, origins=setup.origins, directions=setup.directions, to_view=setup.to_view, planes=planes)
    program["slant"], program["jitter"], program["centre"] = setup.slant, jitter, np.subtract(size, 1) / 2
