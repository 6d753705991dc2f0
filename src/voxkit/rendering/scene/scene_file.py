"""Scenes as TOML or JSON files, and the options that a user lays over one."""

import dataclasses
import json
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from voxkit.core.arguments import PathLike
from voxkit.core.checks import naming
from voxkit.core.errors import UsageError, option
from voxkit.core.options import declarations, known_keys
from voxkit.core.text_files import read_small
from voxkit.rendering.scene.camera import CameraOptions
from voxkit.rendering.scene.look import LookOptions
from voxkit.rendering.scene.scene import (
    MovieOptions,
    RenderOptions,
    Scene,
    parse_scene,
    scene_tables,
)

_LARGEST = 4 << 20  # bytes


def _no_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for name, value in pairs:
        if name in table:
            raise ValueError(f"the key {name[:40]!r} stands twice")
        table[name] = value
    return table


def read_scene(path: Path) -> Scene:
    if (data := read_small(path, _LARGEST)) is None:
        raise UsageError(f"{path} is larger than a scene file may be, {_LARGEST >> 20} MiB; check the path")
    kind = "JSON" if path.suffix.lower() == ".json" else "TOML"
    try:
        text = data.decode(json.detect_encoding(data))
        kind = "JSON" if text.lstrip().startswith("{") else kind
        tables = json.loads(text, object_pairs_hook=_no_repeats) if kind == "JSON" else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        cause = " ".join(str(error).split())[:200]
        raise UsageError(f"{path} is not valid {kind}: {cause}; correct it and save it as UTF-8") from None
    with naming(f"{path}: "):
        return parse_scene(tables)


def make_scene(scene: Scene | PathLike | None, options: Mapping[str, Any]) -> Scene:
    """A scene, that of a file or the default one, with `options` in place of its own values."""
    base = scene if isinstance(scene, Scene) else Scene() if scene is None else read_scene(Path(scene))
    given = known_keys(dict(options), "", declarations(RenderOptions))
    look, view, rest = (
        {name: value for name, value in given.items() if name in declarations(keys)}
        for keys in (LookOptions, CameraOptions, MovieOptions)
    )
    if view and any(key.camera for key in base.keyframes):
        raise UsageError(
            f"{'the scene' if scene is base else scene} has keyframes for the camera, "
            f"so {option(next(iter(view)))} would do nothing; leave it out"
        )
    keyframes = tuple(
        dataclasses.replace(key, look={name: v for name, v in key.look.items() if name not in look})
        for key in base.keyframes
    )
    return base._replace(
        look=base.look._replace(**look), camera=base.camera.overridden(**view), keyframes=keyframes, **rest
    )


def _toml(table: dict[str, Any], prefix: str = "") -> list[str]:
    """The values in a scene are written alike in JSON and TOML."""
    lines = [
        f"{name} = {json.dumps(v)}" for name, v in table.items() if not isinstance(v, dict) and name != "keyframes"
    ]
    for name, inner in table.items():
        if isinstance(inner, dict) and inner:
            lines += ["", f"[{prefix}{name}]", *_toml(inner)]
    for key in table.get("keyframes", ()):
        lines += ["", "[[keyframes]]", *_toml(key, "keyframes.")]
    return lines


def scene_text(scene: Scene, suffix: str = ".toml") -> str:
    """The content of a scene file with this suffix."""
    tables = scene_tables(scene)
    return (json.dumps(tables, indent=1) if suffix.lower() == ".json" else "\n".join(_toml(tables))) + "\n"
