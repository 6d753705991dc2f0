"""What a store records of its coding: the options, whether it is lossy, and the error reached."""

import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any

from voxkit.codecs.codec import CodingOptions
from voxkit.codecs.progressive.distortion import Distortion, psnr_of
from voxkit.codecs.progressive.noise import Noise

MEASURED = ("progressive", "lossy", "noise")  # the keys that are no options
_LARGEST = sys.float_info.max
_WIDEST = 1.2345678901234567e-100


def record(
    options: CodingOptions, progressive: bool, error: Distortion | None, noise: Sequence[Noise] = ()
) -> dict[str, Any]:
    """`rms` keeps six digits. Infinite errors, which JSON lacks, become the largest float."""
    coding = options.to_json() | ({"progressive": True} if progressive else {})
    if error is not None and error.largest:
        rms, largest = min(float(f"{error.rms:.6g}"), _LARGEST), min(error.largest, _LARGEST)
        coding["lossy"] = {"peak": error.peak, "rms": rms, "largest": largest}
    return coding | ({"noise": [[model.gain, model.floor] for model in noise]} if noise else {})


def record_truncation(options: CodingOptions, before: Mapping[str, Any], change: Distortion) -> dict[str, Any]:
    """The original is not at hand. What a cut drops is nearly orthogonal to the earlier error, so squares add."""
    kept = {key: value for key, value in before.items() if key in ("codec", "effort", "cube", "variant", "color")}
    coding, earlier = record(options, True, change) | kept, before.get("lossy")
    if earlier and change.largest:
        rms, largest = math.hypot(earlier["rms"], change.rms), earlier["largest"] + change.largest
        sums = {"rms": min(float(f"{rms:.6g}"), _LARGEST), "largest": min(largest, _LARGEST)}
        return coding | {"lossy": earlier | sums | {"estimated": True}}
    return coding | ({"lossy": earlier} if earlier else {})


def longest_record(options: CodingOptions, floats: bool, cut_from: Mapping[str, Any] | None) -> dict[str, Any]:
    """One at least as long as the real one, to keep room for it."""
    widest = _WIDEST if floats else 12345.0
    error = Distortion(1, 1.23456e-100 if floats else 1.23456e-3, widest, 0.0, widest)
    return record(options, True, error) if cut_from is None else record_truncation(options, cut_from, error)


def is_recorded(coding: Mapping[str, Any], error: Distortion) -> bool:
    lossy = coding["lossy"]
    if lossy.get("estimated"):
        return bool(error.largest <= lossy["largest"] * (1 + 1e-12) and error.rms <= 1.5 * lossy["rms"])
    rms, largest = min(error.rms, _LARGEST), min(error.largest, _LARGEST)
    return largest == lossy["largest"] and math.isclose(rms, lossy["rms"], rel_tol=1e-5)


def recorded_error(coding: Mapping[str, Any]) -> dict[str, Any]:
    """For people: whether the store is lossy, its PSNR and its largest error."""
    if not (lossy := coding.get("lossy")):
        return {"lossy": False}
    facts = {"psnr": psnr_of(lossy["peak"], lossy["rms"]), "largest_error": lossy["largest"]}
    return {"lossy": True, **facts, "error_estimated": bool(lossy.get("estimated"))}
