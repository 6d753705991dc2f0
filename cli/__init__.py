"""The `voxkit` command: argument parsing, progress and messages.

Each module of `commands` is one command, named as the module, whose function is `command`. They import the library
inside that function, so that `--help` is quick.
"""

import importlib
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from voxkit.cli import commands
from voxkit.cli.console import complain, show_warning
from voxkit.errors import UsageError, VoxkitError


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"voxkit {version('voxkit')}")
        raise typer.Exit


def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Compress, align and render confocal, MRI and CT stacks. Start with: voxkit demo"""


def make_app() -> typer.Typer:
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_root)
    for module in pkgutil.iter_modules(commands.__path__):
        app.command(module.name)(importlib.import_module(f"{commands.__name__}.{module.name}").command)
    return app


def main(arguments: Sequence[str] | None = None) -> None:
    """Exit with 0 when done, 1 for bad data or a failed check, 2 for bad usage."""
    with warnings.catch_warnings():
        warnings.showwarning = show_warning
        try:
            make_app()(arguments, prog_name="voxkit")
        except VoxkitError as error:
            complain(str(error))
            sys.exit(2 if isinstance(error, UsageError) else 1)
        except OSError as error:
            complain(f"{error.filename or 'a file'}: {error.strerror or error}; check the path and its permissions")
            sys.exit(1)
        except MemoryError:
            complain("the machine ran out of memory; use fewer --workers or a lower --memory")
            sys.exit(1)
