"""Scenes as TOML or JSON files, and the options that a user lays over one."""

import dataclasses
import json
import os
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from voxkit.core.arguments import PathLike
from voxkit.core.checks import naming, refuse
from voxkit.core.errors import UsageError, option
from voxkit.core.options import declarations, known_keys
from voxkit.core.text_files import read_small
from voxkit.rendering.scene.camera import CameraOptions
from voxkit.rendering.scene.embedding import PICTURES, embedded_scene
from voxkit.rendering.scene.layer import OWN_LABELS, with_overlays
from voxkit.rendering.scene.look import LookOptions
from voxkit.rendering.scene.scene import (
    MovieOptions,
    RenderOptions,
    Scene,
    parse_scene,
    scene_tables,
)
from voxkit.rendering.scene.slice_options import PlaneOptions

_LARGEST = 4 << 20  # bytes


def _no_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for name, value in pairs:
        if name in table:
            raise ValueError(f"the key {name[:40]!r} stands twice")
        table[name] = value
    return table


def _relocated(scene: Scene, move: Callable[[str], str]) -> Scene:
    def is_path(source: object) -> bool:
        return isinstance(source, str) and "://" not in source and source != OWN_LABELS

    layers = [dataclasses.replace(it, source=move(it.source)) if is_path(it.source) else it for it in scene.layers]
    return scene._replace(layers=layers)


def _beside(folder: Path, source: str) -> str:
    """A bare name that is not in the folder may be that of a store's own labels."""
    return str(folder / source) if Path(source).name != source or (folder / source).exists() else source


def _seen_from(folder: Path, source: str) -> str:
    if Path(source).name == source and not Path(source).exists():
        return source
    try:
        return Path(os.path.relpath(source, folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return str(Path(source).resolve())


def read_scene(path: Path) -> Scene:
    """From a scene file or a picture that carries its scene. The paths of layers start from its folder."""
    return _relocated(_parsed(path), lambda source: _beside(path.parent, source))


def _parsed(path: Path) -> Scene:
    is_picture = path.suffix.lower() in PICTURES
    if (data := embedded_scene(path, _LARGEST) if is_picture else read_small(path, _LARGEST)) is None:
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
        scene = parse_scene(tables)
        for i, layer in enumerate(scene.layers if is_picture else ()):
            if "://" in layer.source:  # nobody sees what a picture would have them fetch
                refuse(f"layers[{i}].source", layer.source, "a picture's layers must be files, so use a scene file")
    return scene


def make_scene(scene: Scene | PathLike | None, options: Mapping[str, Any], keys: Any = RenderOptions) -> Scene:
    """A scene, that of a file or the default one, with `options` in place of its own values."""
    if not isinstance(scene, Scene | str | os.PathLike | None):
        refuse("scene", type(scene).__name__, "give a Scene, or the path of a scene file")
    if "look" in options:
        raise UsageError("look is no keyword here; give **look.options(), or a Scene that has the look")
    base = scene if isinstance(scene, Scene) else Scene() if scene is None else read_scene(Path(scene))
    given = known_keys(dict(options), "", declarations(keys))
    look, view, planes, rest = (
        {name: value for name, value in given.items() if name in declarations(part)}
        for part in (LookOptions, CameraOptions, PlaneOptions, MovieOptions)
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
    parts = {
        "keyframes": keyframes,
        "slices": base.slices._replace(**planes),
        "layers": with_overlays(base.layers, given),
    }
    return base._replace(look=base.look._replace(**look), camera=base.camera.overridden(**view), **parts, **rest)


def _toml(table: dict[str, Any], prefix: str = "") -> list[str]:
    """The values in a scene are written alike in JSON and TOML."""
    lists = ("layers", "keyframes")
    lines = [
        f"{name} = {json.dumps(v, ensure_ascii=False)}".replace("\x7f", "\\u007f")
        for name, v in table.items()
        if not isinstance(v, dict) and name not in lists
    ]
    for name, inner in table.items():
        if isinstance(inner, dict) and inner:
            lines += ["", f"[{prefix}{name}]", *_toml(inner)]
    for name in lists:
        for item in table.get(name, ()):
            lines += ["", f"[[{prefix}{name}]]", *_toml(item, f"{name}.")]
    return lines


def scene_text(scene: Scene, suffix: str = ".toml", folder: Path = Path()) -> str:
    """The content of a scene file with this suffix, in this folder."""
    tables = scene_tables(_relocated(scene, lambda source: _seen_from(folder, source)))
    return (json.dumps(tables, indent=1) if suffix.lower() == ".json" else "\n".join(_toml(tables))) + "\n"
