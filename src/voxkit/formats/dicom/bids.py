"""The time step of a series, and its BIDS sidecars."""

from pathlib import Path
from typing import Any

import numpy as np

from voxkit.core.errors import warn
from voxkit.formats.common.sidecars import LEAST_VOLUME_SECONDS, LEAST_WEIGHTING, make_sidecars
from voxkit.formats.dicom.frames import DicomFrame
from voxkit.formats.dicom.series import Grid
from voxkit.formats.dicom.vendors.ge import planned_times

_DAY = 86400


def _since_first(times: list[float | None]) -> np.ndarray | None:
    """Across midnight too."""
    if None in times:
        return None
    seconds = np.array(times, float)
    return (seconds - seconds[0] + _DAY / 2) % _DAY - _DAY / 2


def _even_step(times: list[float | None]) -> float | None:
    if (elapsed := _since_first(times)) is None:
        return None
    steps = np.diff(elapsed)
    return round(float(steps.mean()), 6) if steps.min() > 0 and np.ptp(steps) <= 0.2 * steps.mean() else None


def time_step(grid: Grid) -> float | None:
    """In seconds. The repetition time is the step only where each repetition gives a volume."""
    first, repeats = grid[0][0], [volume[0].acquisition for volume in grid]
    if len(grid) < 2 or first.file.cine:
        return first.file.seconds
    repetition = first.acquisition.fields.get("RepetitionTime", 0.0)
    plausible = repetition if repetition >= LEAST_VOLUME_SECONDS else None
    if plausible and (first.tile or first.acquisition.echo_planar or any(own.b_value for own in repeats)):
        return plausible
    measured = _even_step([own.trigger for own in repeats]) or _even_step([own.clock for own in repeats])
    return first.file.seconds or (measured if measured and (not plausible or measured > 1.5 * plausible) else plausible)


def sidecars_for(path: Path, grid: Grid, affine: Any) -> dict[str, str]:
    firsts = [volume[0].acquisition for volume in grid]
    fields: dict[str, Any] = {}
    for name, value in firsts[0].fields.items():
        values = [own.fields.get(name, 0) for own in firsts]
        if all(other == value for other in values) or not isinstance(value, float):
            fields[name] = value
        elif name != "PhilipsScaleSlope":
            fields[name] = value if np.allclose(values, value, 1e-3, 0) else values
    polarities = {own.fields.get("PhaseEncodingDirection") for own in firsts}
    if len(polarities) > 1 and "PhaseEncodingDirection" in fields:
        fields["PhaseEncodingAxis"] = fields.pop("PhaseEncodingDirection")[0]
    if firsts[0].echo > 1:
        fields["EchoNumber"] = int(firsts[0].echo)
    if (timing := _slice_timing(grid)) is not None:
        fields["SliceTiming"] = np.round(timing, 6).tolist()
    if fields.get("Modality") == "PT" and (starts := _since_first([own.clock for own in firsts])) is not None:
        fields["FrameTimesStart"] = np.round(starts, 6).tolist()
    b_values = [own.b_value or 0.0 for own in firsts]
    unweighted = firsts[0].diffusion and all(own.b_value == 0 for own in firsts)
    if not (any(b_values) or unweighted) or firsts[0].component in ("ADC", "eADC", "FA"):
        return make_sidecars(fields)
    if any(np.ptp([f.acquisition.b_value or 0 for f in volume]) > LEAST_WEIGHTING for volume in grid):
        warn(f"{path} has slices of several b-values in one volume, so it gets no .bval and .bvec; check for gaps")
        return make_sidecars(fields)
    weighted = [b_value for b_value in b_values if b_value > LEAST_WEIGHTING]
    if len(weighted) > len(set(weighted)) and not any(own.gradient for own in firsts):  # trace images do not repeat
        warn(f"{path} gives no gradient directions, so its .bvec is all 0; an anonymiser may have removed them")
    return make_sidecars(fields, b_values, [_gradient(volume) for volume in grid], affine)


def _numbered_upward(volume: list[DicomFrame]) -> bool:
    return (volume[0].file.counters[-1], volume[0].index) <= (volume[-1].file.counters[-1], volume[-1].index)


def _gradient(volume: list[DicomFrame]) -> np.ndarray:
    """Along x, y and z."""
    first, own = volume[0], volume[0].acquisition
    if not (own.b_value and own.gradient and first.orientation and first.position):
        return np.zeros(3)
    downward = np.subtract(volume[-1].position or 0, first.position) @ first.normal < 0
    return np.array([*np.reshape(first.orientation, (2, 3)), first.normal * (-1 if downward else 1)]) @ own.gradient


def _slice_timing(grid: Grid) -> np.ndarray | None:
    """From the second volume where the first differs: multiband sequences often give that wrong times."""
    first = grid[0][0].acquisition
    repetition = first.fields.get("RepetitionTime")
    if not repetition or len(grid[0]) < 2 or first.fields.get("MRAcquisitionType") == "3D":
        return None
    if first.excitation:
        times = planned_times(len(grid[0]), repetition - first.fields.get("DelayTime", 0), first.excitation)
        return np.array(times if _numbered_upward(grid[0]) else times[::-1])
    found = []
    for volume in grid[:2]:
        stated = [frame.acquisition.slice_time for frame in volume]
        elapsed = _since_first([frame.acquisition.clock for frame in volume] if None in stated else stated)
        if elapsed is not None and 0 < np.ptp(elapsed) < repetition:
            found.append(elapsed - elapsed.min())
    return found[0 if abs(found[0].max() - found[-1].max()) < 1e-4 else -1] if found else None
