"""Where voxels lie: affines from the directions that files give, and steps in the unit that a format wants."""

import dataclasses
from typing import Any

import numpy as np

from voxkit.core.errors import UsageError, option
from voxkit.core.metadata import Metadata
from voxkit.core.sidecars import sidecars_of, table_of, table_text
from voxkit.formats.common.units import METERS

FROM_LPS = (-1.0, -1.0, 1.0)  # DICOM and ITK count toward left, posterior, superior


def affine_from(steps: Any, origin: Any, signs: tuple[float, ...]) -> list[list[float]]:
    """`steps` has the vector of one step along x, y and perhaps z. `signs` turn them right, anterior, superior."""
    steps, affine = np.asarray(steps, float), np.eye(4)
    affine[: steps.shape[1], : len(steps)] = steps.T
    affine[: len(origin), 3] = origin
    if steps.shape == (2, 3) and np.linalg.norm(normal := np.cross(*steps)):
        affine[:3, 2] = normal / np.linalg.norm(normal)
    return (affine * np.array([*signs, 1.0])[:, None] + 0.0).tolist()


def in_unit(meta: Metadata, unit: str | None) -> Metadata:
    """With the steps in space, and the affine, converted to `unit`. Steps without a unit stay."""
    if unit is None:
        return meta
    factors = {axis: METERS[meta.units[axis]] / METERS[unit] for axis in "zyx" if axis in meta.units}
    spacing = {axis: step * factors.get(axis, 1.0) for axis, step in meta.spacing.items()}
    affine = meta.affine and (np.array(meta.affine) * np.array([factors.get("x", 1.0)] * 3 + [1.0])[:, None]).tolist()
    positions = meta.positions and (np.array(meta.positions) * factors.get("x", 1.0)).tolist()
    units = meta.units | dict.fromkeys(factors, unit)
    return dataclasses.replace(meta, spacing=spacing, units=units, affine=affine, positions=positions)


def respaced(
    meta: Metadata, axes: str, spacing: dict[str, float] | None, unit: str | None, time_unit: str | None = None
) -> Metadata:
    """With the user's steps in place of the file's. The affine keeps its directions and follows them."""
    meta = in_unit(meta, unit)
    given = {axis: step for axis, step in (spacing or {}).items() if axis in axes}
    if time_unit and "t" not in given:
        way = f"give {option('spacing')} a step for t" if "t" in axes else "leave it out, as there is no axis t"
        raise UsageError(f"{option('time_unit')} is the unit of the step that you give for t; {way}")
    meta = dataclasses.replace(meta, units=meta.units | {"t": time_unit}) if time_unit else meta
    stretch = [given[axis] / meta.spacing.get(axis, 1.0) if axis in given else 1.0 for axis in "xyz"]
    affine = meta.affine and (np.array(meta.affine) * [*stretch, 1.0]).tolist()
    steps, positions = meta.spacing | given, None if "z" in given else meta.positions
    unit = unit or meta.units.get("x")
    units = {axis: unit for axis in steps if unit and axis != "t" and (axis in given or not meta.units.get("x"))}
    meta = _mirrored(meta) if affine and np.prod(stretch) < 0 else meta
    return dataclasses.replace(meta, spacing=steps, units=units | meta.units, affine=affine, positions=positions)


def _mirrored(meta: Metadata) -> Metadata:
    """The sign of a .bvec's first row depends on whether the affine is right-handed."""
    texts = sidecars_of(meta)
    if len(rows := table_of(texts.get(".bvec", ""))) != 3:
        return meta
    texts[".bvec"] = table_text([np.negative(rows[0]), *rows[1:]])
    return dataclasses.replace(meta, extra=meta.extra | {"sidecars": texts})
