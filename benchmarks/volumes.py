"""The volumes that a benchmark runs on.

They are those given by `--volume PATH`, which may be repeated; or else the real ones in VOXKIT_SHARED; or else
generated samples.
"""

import argparse
import functools
import importlib
import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import voxkit

SHARED = Path(os.environ.get("VOXKIT_SHARED", Path(__file__).parents[2] / "shared"))
_SAMPLES = {
    "generated_head": voxkit.datasets.head,
    "generated_cells": voxkit.datasets.cells,
    "generated_sections": lambda: voxkit.datasets.sections((12, 384, 384))[0],
}


def _take_paths() -> dict[str, str]:
    """They leave `sys.argv` for the environment, where a script that is started anew finds them."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--volume", action="append", type=os.path.abspath)
    given, sys.argv[1:] = parser.parse_known_args()
    if given.volume:
        os.environ["VOXKIT_VOLUMES"] = json.dumps(given.volume)
    paths = json.loads(os.environ.get("VOXKIT_VOLUMES", "[]"))
    names = [Path(path).name for path in paths]
    return {name if names.count(name) == 1 else path: path for name, path in zip(names, paths, strict=True)}


_PATHS = _take_paths()
ON_CORPUS = not _PATHS and (SHARED / "corpus.py").is_file()


def shared_module(name: str) -> Any:
    sys.path.append(str(SHARED))
    return importlib.import_module(name)


def chosen(usual: Sequence[str] | None = None, generated: Sequence[str] = ("head", "cells")) -> list[str]:
    """The names of the volumes to run on. `usual` are those of the corpus, by default its core."""
    if ON_CORPUS:
        return list(usual or (entry["name"] for entry in shared_module("corpus").core()))
    return list(_PATHS) or [f"generated_{name}" for name in generated]


def _entry(name: str) -> dict[str, Any]:
    return next(entry for entry in shared_module("corpus").entries() if entry["name"] == name)


def open_volume(name: str) -> voxkit.Volume:
    if name in _SAMPLES:
        return _SAMPLES[name]()
    return voxkit.open(_PATHS.get(name) or shared_module("corpus").ROOT / _entry(name)["path"])


@functools.lru_cache(3)
def load_volume(name: str) -> np.ndarray:
    """(t, c, z, y, x). The corpus is read by its own loader."""
    if ON_CORPUS:
        return shared_module("corpus").load(_entry(name))
    with open_volume(name) as volume:
        sizes = dict(zip(volume.axes, volume.shape, strict=True))
        return np.asarray(volume).reshape([sizes.get(axis, 1) for axis in "tczyx"])


def peer_figures(name: str) -> dict[str, Any]:
    """The sizes and errors that the corpus records for its volumes. For others, a benchmark measures them."""
    return json.loads((SHARED / "corpus/peers.json").read_text())[name] if ON_CORPUS else {}
