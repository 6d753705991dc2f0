"""Fills in the manual's pages on commands and Python when MkDocs builds it."""

import inspect
import pkgutil
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

import griffe
import typer
from mkdocs.plugins import event_priority

import voxkit
from voxkit.cli import make_app

_TREE = tempfile.TemporaryDirectory()


def _commands() -> str:
    lines = []
    for name, command in typer.main.get_command(make_app()).commands.items():
        lines += [
            f"## voxkit {name}",
            "",
            inspect.cleandoc(command.help),
            "",
            "| Argument | Meaning |",
            "| --- | --- |",
        ]
        for part in command.params:
            flags = [*part.opts, *part.secondary_opts] if part.param_type_name == "option" else []
            spelling = " ".join(filter(None, [", ".join(flags), part.metavar]))
            default = "" if part.default is None or part.default is False else f" [default: {part.default}]"
            lines.append(f"| `{spelling}` | {part.help or ''}{default} |")
        lines.append("")
    return "\n".join(lines)


def _python() -> str:
    def path(thing: Any) -> str:
        return f"{thing.__module__}.{thing.__name__}"

    things = {f"voxkit.{name}": getattr(voxkit, name) for name in voxkit.__all__}
    sections = {
        "Functions": [name for name, thing in things.items() if inspect.isfunction(thing)],
        "Classes": [name for name, t in things.items() if inspect.isclass(t) and not issubclass(t, Exception)],
        "Errors": [name for name, t in things.items() if inspect.isclass(t) and issubclass(t, Exception)],
        "Filters": [f"voxkit.filters.{name}" for name in voxkit.filters.__all__],
        "Samples": [f"voxkit.datasets.{name}" for name in voxkit.datasets.__all__],
        "Plugins": ["voxkit.plugins.zarr.VoxkitCodec"],
    }
    lines = []
    for title, names in sections.items():
        lines.append(f"## {title}\n")
        for name in names:
            lines.append(
                f"::: {path(pkgutil.resolve_name(name))}\n    options: {{heading: {name}, toc_label: {name}}}\n"
            )
    return "\n".join(lines)


@event_priority(100)
def on_config(config: Any) -> None:
    """mkdocstrings reads the source without importing it, so it gets a copy that is laid out as in the wheel."""
    for package in (voxkit, voxkit.datasets):
        shutil.copytree(
            package.__path__[0],
            Path(_TREE.name, *package.__name__.split(".")),
            dirs_exist_ok=True,
            ignore=shutil.ignore_patterns("__pycache__"),
        )
    config.plugins["mkdocstrings"].config.handlers["python"]["paths"] = [_TREE.name]


def on_page_markdown(markdown: str, **_: Any) -> str:
    for mark, make in {"<!-- commands -->": _commands, "<!-- python -->": _python}.items():
        markdown = markdown.replace(mark, make()) if mark in markdown else markdown
    return markdown


class RuntimeDocstrings(griffe.Extension):
    """The options' part of a docstring is made from their declarations on import, so the source does not have it."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring and "Parameters\n---" in obj.docstring.value:
            text = inspect.getdoc(pkgutil.resolve_name(f"{obj.module.path}:{obj.path[len(obj.module.path) + 1 :]}"))
            # griffe would take the first of several choices in braces for the default.
            obj.docstring.value = re.sub(r"(?m)^(\w+ : )\{(.*?)\}", r"\1Literal[\2]", text)
