"""NRRD's keys for diffusion: kept as they are, and turned into b-values and gradients and back."""

import contextlib
import dataclasses
import re
from typing import Any

import numpy as np

from voxkit.core.metadata import Metadata
from voxkit.core.sidecars import sidecars_of
from voxkit.core.source import Source
from voxkit.formats.common.sidecars import LEAST_WEIGHTING, diffusion_of, make_sidecars

_KEY, _TEXT = re.compile(r"modality|DWMRI_[\w-]+", re.ASCII), re.compile("[ -~]*")
_B_VALUE, _FRAME = "DWMRI_b-value", "measurement frame"


def vector_text(vector: Any) -> str:
    return f"({','.join(repr(float(part) + 0.0) for part in vector)})"


def keys_in(header: Any) -> dict[str, str]:
    """Each fits on one line of a header."""
    if not isinstance(header, dict) or not any(str(key).startswith("DWMRI_") for key in header):
        return {}
    texts = {str(key): " ".join(str(value).split()) for key, value in header.items()}
    return {key: text for key, text in texts.items() if _KEY.fullmatch(key) and _TEXT.fullmatch(text)}


def _directions(meta: Metadata, signs: tuple[float, ...]) -> np.ndarray:
    """From along x, y and z to the file's space. A gradient is measured against orthogonal axes."""
    axes, upper = np.linalg.qr(np.array(meta.affine)[:3, :3])
    return axes * np.sign(np.diag(upper)) * np.array(signs)[:, None]


def with_diffusion(meta: Metadata, header: dict[str, Any], signs: tuple[float, ...] | None, count: int) -> Metadata:
    keys, frame = keys_in(header), np.array(header.get(_FRAME, np.eye(3)), float)
    kept: dict[str, Any] = {"keys": keys, "space": str(header.get("space", "")).lower()}
    if _FRAME in header and frame.shape == (3, 3) and np.isfinite(frame).all():
        kept["frame"] = frame.tolist()
    extra = meta.extra | {"nrrd": kept}
    if signs and meta.affine and ".bval" not in sidecars_of(meta):
        with contextlib.suppress(ValueError, KeyError, IndexError):  # the keys still travel
            vectors = _vectors(keys, count)
            squares = np.square(vectors).sum(axis=1)
            b_values = float(keys[_B_VALUE]) * squares / (squares.max() or 1)
            gradients = vectors @ frame @ _directions(meta, signs)
            if np.isfinite(b_values).all():
                extra["sidecars"] = sidecars_of(meta) | make_sidecars({}, b_values.round(2), gradients, meta.affine)
    return dataclasses.replace(meta, extra=extra)


def _vectors(keys: dict[str, str], count: int) -> np.ndarray:
    """Their squared lengths go as the b-values. NEX repeats one."""
    vectors: list[np.ndarray] = []
    while len(vectors) < count:
        number = f"{len(vectors):04}"
        if (matrix := keys.get(f"DWMRI_B-matrix_{number}")) is not None:
            values, directions = np.linalg.eigh(np.array(matrix.split(), float)[[[0, 1, 2], [1, 3, 4], [2, 4, 5]]])
            vector = directions[:, 2] * np.linalg.norm(values) ** 0.5
        else:
            vector = np.array(keys[f"DWMRI_gradient_{number}"].split(), float).reshape(3)
        vectors += [vector] * max(1, min(count, int(keys.get(f"DWMRI_NEX_{number}", 1))))
    return np.array(vectors[:count])


def _kept(meta: Metadata) -> dict[str, Any]:
    kept = meta.extra.get("nrrd")
    return kept if isinstance(kept, dict) else {}


def kept_space(meta: Metadata) -> str:
    """That in which the kept gradients are given."""
    return str(_kept(meta).get("space"))


def fields_for(source: Source, signs: tuple[float, ...]) -> tuple[dict[str, str], dict[str, str]]:
    """The field of the measurement frame, and the keys."""
    meta = source.meta
    if keys := keys_in(_kept(meta).get("keys")):
        with contextlib.suppress(KeyError, ValueError, TypeError, IndexError):
            return {_FRAME: " ".join(map(vector_text, _kept(meta)["frame"]))} if meta.affine else {}, keys
        return {}, keys
    diffusion = diffusion_of(sidecars_of(meta), source.shape[0], meta.affine)
    if not (meta.affine and diffusion and diffusion[0].max() > 0):
        return {}, {}
    b_values, gradients = diffusion[0].clip(0), diffusion[1]
    lengths = np.linalg.norm(gradients, axis=1)
    if (b_values[lengths == 0] > LEAST_WEIGHTING).any():  # a trace image would pass for one without weighting
        return {}, {}
    scales = np.sqrt(b_values / b_values.max()) / np.where(lengths, lengths, 1)
    vectors = (gradients * scales[:, None] @ _directions(meta, signs).T).round(8) + 0.0
    keys = {"modality": "DWMRI", _B_VALUE: f"{b_values.max():.8g}"}
    keys |= {f"DWMRI_gradient_{n:04}": " ".join(f"{part:.8g}" for part in vector) for n, vector in enumerate(vectors)}
    return {_FRAME: " ".join(map(vector_text, np.eye(3)))}, keys
