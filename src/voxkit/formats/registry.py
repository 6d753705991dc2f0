"""Which module reads or writes a path.

A reader module has `open_source(path, request) -> Source`; a writer has `write(source, path)`.
"""

import dataclasses
import importlib
from collections.abc import Callable
from pathlib import Path

from voxkit.errors import UsageError, VoxkitError
from voxkit.formats.request import Request
from voxkit.volume import Source

_READERS = {".tif": "tiff", ".tiff": "tiff", ".nii": "nifti", ".nii.gz": "nifti"}
_READERS |= dict.fromkeys((".png", ".jpg", ".jpeg", ".bmp"), "slices")
_WRITERS = {".tif": "tiff", ".tiff": "tiff", ".nii": "nifti", ".nii.gz": "nifti"}


def _by_suffix(path: Path, modules: dict[str, str]) -> str | None:
    return next((module for suffix, module in modules.items() if path.name.lower().endswith(suffix)), None)


def open_file(path: Path, request: Request) -> Source:
    if not path.exists():
        raise VoxkitError(f"{path} does not exist; check the name and the folder")
    module = "slices" if path.is_dir() else _by_suffix(path, _READERS)
    if module is None:
        raise VoxkitError(f"{path} is not in a format that voxkit reads; it takes {', '.join(_READERS)} and folders")
    source: Source = importlib.import_module(f"voxkit.formats.{module}").open_source(path, request)
    source.meta = dataclasses.replace(source.meta, spacing=source.meta.spacing | (request.spacing or {}))
    return source


def find_writer(path: Path) -> Callable[[Source, Path], None]:
    module = _by_suffix(path, _WRITERS) or ("slices" if path.is_dir() or not path.suffix else None)
    if module is None:
        raise UsageError(f"{path}: voxkit does not write that format; end the name in {', '.join(_WRITERS)} or /")
    return importlib.import_module(f"voxkit.formats.{module}").write
