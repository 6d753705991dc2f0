"""Scenes as TOML or JSON files, and the options that a user lays over one."""

import dataclasses
import json
import tomllib
from pathlib import Path
from typing import Any

from voxkit.core.errors import UsageError
from voxkit.core.location import PathLike
from voxkit.core.text_files import read_small
from voxkit.rendering.scene.camera import View
from voxkit.rendering.scene.checks import naming
from voxkit.rendering.scene.look import Look
from voxkit.rendering.scene.scene import Scene, changed_view, known_fields, parse_scene, scene_tables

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


def make_scene(scene: PathLike | None, options: dict[str, Any]) -> Scene:
    """The scene of a file, or the default one, with `options` in place of its own values."""
    base = Scene() if scene is None else read_scene(Path(scene))
    given = known_fields(options, "", Look, View, Scene, but=("look", "camera", "keyframes"))
    look, view, rest = (
        {name: v for name, v in given.items() if name in kind.__dataclass_fields__} for kind in (Look, View, Scene)
    )
    if view and any(key.camera for key in base.keyframes):
        raise UsageError(f"{scene} has keyframes for the camera, so {next(iter(view))} would do nothing; leave it out")
    keyframes = tuple(
        dataclasses.replace(key, look={name: v for name, v in key.look.items() if name not in look})
        for key in base.keyframes
    )
    changed = dataclasses.replace(base.look, **look)
    return dataclasses.replace(base, look=changed, camera=changed_view(base.camera, view), keyframes=keyframes, **rest)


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
