"""What the jobs that draw a plot share. It does not import matplotlib, which is slow to load."""

from pathlib import Path

from voxkit.core.arguments import PathLike
from voxkit.core.errors import UsageError
from voxkit.core.location import local

_SUFFIXES = (".png", ".pdf", ".svg")


def plot_path(name: PathLike) -> Path:
    if (path := local(name)).suffix.lower() not in _SUFFIXES:
        raise UsageError(f"{path} is not the name of a picture; end it in {', '.join(_SUFFIXES)}")
    return path
