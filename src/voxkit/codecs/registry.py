"""The codecs by name and by the number stored in a brick. A codec's module is imported when it is first used."""

import importlib
from typing import Any

from voxkit.codecs.classic import CLASSIC
from voxkit.codecs.interface import Entry, Options
from voxkit.errors import DamageError, require_choice

CUBE_EDGES = (8, 16, 32)
EFFORTS = ("fast", "default", "max")


CODECS = {
    "auto": Entry("voxkit.codecs.auto", None),
    "predict": Entry("voxkit.codecs.predict", 1),
    "bwt": Entry("voxkit.codecs.bwt", 2),
    "binned": Entry("voxkit.codecs.binned", 3, offered=False),
    **CLASSIC,
}


def codec_module(name: str) -> Any:
    return importlib.import_module(CODECS[name].module)


def codec_name(number: int) -> str:
    for name, entry in CODECS.items():
        if entry.number == number:
            return name
    raise DamageError(f"it uses codec number {number}, which this voxkit does not know; upgrade voxkit")


def make_options(codec: str = "auto", effort: str = "default", cube: int = 32) -> Options:
    require_choice("codec", codec, tuple(name for name, entry in CODECS.items() if entry.offered))
    require_choice("effort", effort, EFFORTS)
    require_choice("cube", cube, CUBE_EDGES)
    return Options(codec, effort, int(cube))
