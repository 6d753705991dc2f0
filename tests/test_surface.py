"""Public names, arguments, attributes and flags are kept for ever. `surface.txt` has a line for each.

No line there may change or go. For a new feature, add the lines that the test names.
"""

import dataclasses
import inspect
from pathlib import Path

import typer

import voxkit
from voxkit.cli import make_app
from voxkit.plugins.zarr import VoxkitCodec
from voxkit.rendering.scene.camera import View
from voxkit.rendering.scene.look import Look
from voxkit.rendering.scene.scene import Keyframe, Scene
from voxkit.server.serve import serve

HERE = Path(__file__).parent
MADE_BY_USERS = (voxkit.Renderer, voxkit.Camera, voxkit.Look, voxkit.Scene)
COMMANDS = typer.main.get_command(make_app()).commands


def arguments(name, function):
    """A line each, so that a new keyword changes none. Positional ones have their place."""
    yield name
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, parameter in enumerate(parameters):
        lead = f"{place}: " if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else ""
        yield f"{name}({lead}{parameter.replace(annotation=parameter.empty)})"


def members(kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    return [name for name in dict.fromkeys([*fields, *vars(kind)]) if not name.startswith("_")]


def described(name, thing):
    if inspect.isfunction(thing):
        yield from arguments(name, thing)
    elif inspect.ismodule(thing):
        for member in thing.__all__:
            yield from described(f"{name}.{member}", getattr(thing, member))
    elif inspect.isclass(thing):
        yield from arguments(name, thing) if thing in MADE_BY_USERS else [name]
        yield from (
            f"{name} is a {base.__name__}" for base in thing.__bases__ if base.__name__ not in ("object", "Record")
        )
        for member in members(thing):
            yield from described(f"{name}.{member}", vars(thing).get(member))
    else:
        yield name


def flags(command):
    return [flag for part in command.params for flag in part.opts if flag.startswith("--")]


def surface():
    yield from described("voxkit", voxkit)
    yield from arguments("voxkit.plugins.zarr.VoxkitCodec", VoxkitCodec)
    for table, kind in {"": Scene, "look.": Look, "camera.": View, "keyframes.": Keyframe}.items():
        yield from (f"scene {table}{field.name}" for field in dataclasses.fields(kind))
    for name, command in COMMANDS.items():
        places = [part for part in command.params if part.param_type_name == "argument"]
        yield " ".join(["voxkit", name, *(part.metavar + "?" * (not part.required) for part in places)])
        for part in command.params:
            default = "" if part.default is None or part.default is False else f"={part.default}"
            yield from (f"voxkit {name} {flag}{default}" for flag in part.opts + part.secondary_opts if flag[0] == "-")


def test_the_public_surface_is_the_pinned_one():
    pinned, found = set((HERE / "surface.txt").read_text(encoding="utf-8").splitlines()), set(surface())
    assert sorted(pinned - found) == [], "these are promised to users: bring them back"
    assert sorted(found - pinned) == [], "add these to surface.txt if they are to be kept for ever, or hide them"


def test_flags_and_keywords_share_their_names():
    def keywords(function):
        return {p.name for p in inspect.signature(function).parameters.values() if p.kind is p.KEYWORD_ONLY}

    for name in COMMANDS.keys() - {"demo", "view", "warmup"}:
        function = {"wavelets": voxkit.search_wavelets, "serve": serve}.get(name) or getattr(voxkit, name)
        own = {flag[2:].replace("-", "_") for flag in flags(COMMANDS[name])} - keywords(voxkit.open)
        own -= {"quiet", "json", "sha256"}  # which say only how to print
        wanted = keywords(function) - keywords(voxkit.open)  # render has its own channels and time
        assert own == wanted | ({"against"} if name == "verify" else set()), name


def test_the_version_is_the_projects(run):
    assert f'version = "{voxkit.__version__}"' in (HERE.parent / "pyproject.toml").read_text(encoding="utf-8")
    assert run("--version").out == f"voxkit {voxkit.__version__}\n"
