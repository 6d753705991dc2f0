"""BIDS sidecars: those that lie beside a NIfTI file, and new ones from what a scanner's files say."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from voxkit.core.errors import warn
from voxkit.core.sidecars import SUFFIXES, json_text, table_of, table_text

LEAST_WEIGHTING = 50  # s/mm²; scanners give images without a gradient a small b-value
LEAST_VOLUME_SECONDS = 0.1  # a shorter repetition time is that of one line of k-space
_MOST_BYTES = 1 << 24
_NIFTI_SUFFIX = re.compile(r"\.(nii|hdr|img)(\.gz|\.bz2)?$", re.IGNORECASE)
_PERSONAL = re.compile(
    r"(patient|subject|participant)s?(names?|ids?|identifier|address|telephonenumbers|comments|idssequence)$"
    r"|birth(date|day|time|name)|dateofbirth|^dob$|^mrn$|medicalrecord|accessionnumber|studyid|instanceuid"
    r"|physician|operators?name"
)


def sidecar_path(image: Path, suffix: str) -> Path:
    return image.with_name(_NIFTI_SUFFIX.sub("", image.name) + suffix)


def read_sidecars(image: Path, volumes: int) -> tuple[dict[str, str], list[Path]]:
    """Their texts, as they are unless they identify a person, and their files."""
    texts, files = {}, []
    for suffix in SUFFIXES:
        if not (file := sidecar_path(image, suffix)).is_file():
            continue
        files.append(file)
        try:
            if file.stat().st_size > _MOST_BYTES:
                raise ValueError(f"it is over {_MOST_BYTES >> 20} MB")
            data = file.read_bytes()
            text = data.decode(json.detect_encoding(data))
            if suffix != ".json" and not table_of(text):
                raise ValueError("it is no table of numbers")
            if suffix != ".json" and np.size(table_of(text)) != volumes * (3 if suffix == ".bvec" else 1):
                raise ValueError(f"it does not fit {image.name}, which has {volumes} volume{'s' * (volumes != 1)}")
            texts[suffix] = _anonymous(file, text) if suffix == ".json" else text
        except (ValueError, RecursionError, OSError) as error:
            warn(f"{file} cannot be read as a sidecar ({error}), so it is left out; mend it to keep it")
    return texts, files


def _anonymous(file: Path, text: str) -> str:
    dropped: list[str] = []

    def without_personal(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        personal = {key for key, _ in pairs if _PERSONAL.search(re.sub("[^a-z]", "", key.lower()))}
        dropped.extend(personal)
        return {key: value for key, value in pairs if key not in personal}

    fields = json.loads(text, object_pairs_hook=without_personal)
    if not isinstance(fields, dict):
        raise ValueError("it is no JSON object")
    if dropped:
        names = ", ".join(json.dumps(key)[1:-1] for key in sorted(set(dropped)))
        warn(f"{file} can identify a person, so these keys are left out of what is written: {names}")
    return json_text(fields) if dropped else text


def _fsl_signs(affine: Any) -> np.ndarray:
    """FSL counts x backward where the image's axes are right-handed."""
    return np.array([-1 if affine is not None and np.linalg.det(np.array(affine)[:3, :3]) > 0 else 1, 1, 1])


def make_sidecars(
    fields: dict[str, Any], b_values: Any = None, gradients: Any = None, affine: Any = None
) -> dict[str, str]:
    """`gradients` has a vector along x, y and z for each volume."""
    rounded = {name: float(f"{value:.8g}") if isinstance(value, float) else value for name, value in fields.items()}
    texts = {".json": json_text(rounded)} if fields else {}
    if b_values is not None:
        texts[".bval"] = table_text([b_values])
    if gradients is not None:
        lengths = np.linalg.norm(gradients, axis=1, keepdims=True)
        texts[".bvec"] = table_text((gradients / np.where(lengths, lengths, 1) * _fsl_signs(affine)).T)
    return texts


def diffusion_of(texts: dict[str, str], count: int, affine: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """The b-values and gradients that `make_sidecars` takes, if there are `count` of each."""
    b_values, vectors = (np.array(table_of(texts.get(suffix, ""))) for suffix in (".bval", ".bvec"))
    vectors = vectors.T if len(vectors) == 3 else vectors
    if b_values.size != count or vectors.shape != (count, 3) or not np.isfinite(b_values).all():
        return None
    return b_values.ravel(), np.nan_to_num(vectors) * _fsl_signs(affine)
