"""The `voxkit` command: argument parsing, progress and messages.

Each module of `commands` is one command, named as the module, whose function is `command`. Its flags come from the
options of the library's function. Nothing heavy is imported before a command runs, so that `--help` is quick.
"""

import atexit
import contextlib
import gc
import importlib
import re
import signal
import sys
import threading
import warnings
from collections.abc import Collection, Iterator, Sequence
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

import voxkit
from voxkit.cli import commands
from voxkit.cli.console import complain, escape_unprintable, show_warning, with_flag_names
from voxkit.cli.help import write_commands, write_options
from voxkit.core.errors import UsageError, VoxkitError

_STOPS, _INTERRUPTED = (signal.SIGINT, signal.SIGTERM), 130
_STEPS = re.compile(r"even|[-=,.\dxyzte]*\d ?[^\W\d_]*")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"voxkit {voxkit.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Compress, align and render confocal, MRI and CT stacks. Start with: voxkit demo"""


def _with_resample_value(words: list[str]) -> list[str]:
    """`--resample` without steps means even. typer has no flag whose value may be left out."""
    return [
        "--resample=even" if word == "--resample" and not _STEPS.fullmatch(after) else word
        for word, after in zip(words, [*words[1:], ""], strict=False)
    ]


class _Command(TyperCommand):
    allow_extra_args = True  # to be refused here in one line: a shell's pattern can make thousands

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        if extra := super().parse_args(ctx, _with_resample_value(args)):
            raise UsageError(
                f"{extra[0]} is one argument too many; put quotes around a name with spaces, and for many slices "
                "give their folder or a quoted pattern such as 'slices/*.tif'"
            )
        return extra

    def format_options(self, ctx: Any, formatter: Any) -> None:
        write_options(self, ctx, formatter)


class _Group(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        write_commands(commands.SUMMARIES, formatter)


def make_app(loaded: Collection[str] = commands.SUMMARIES) -> typer.Typer:
    """Commands that are not `loaded` are only listed."""
    app = typer.Typer(
        cls=_Group,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
    )
    app.callback()(_root)
    for name, summary in commands.SUMMARIES.items():
        if name in loaded:
            app.command(name, cls=_Command)(importlib.import_module(f"{commands.__name__}.{name}").command)
        else:
            app.command(name, help=summary)(lambda: None)
    return app


def _interrupt(*_: object) -> None:
    """The first signal lets the work clean up. A second ends the process at once, which loses nothing either."""
    for number in _STOPS:
        signal.signal(number, signal.SIG_DFL)
    raise KeyboardInterrupt


@contextlib.contextmanager
def _stoppable() -> Iterator[None]:
    """Batch systems stop a job with SIGTERM. A signal that the caller has turned off stays off."""
    numbers = _STOPS if threading.current_thread() is threading.main_thread() else ()
    before = {n: signal.signal(n, _interrupt) for n in numbers if signal.getsignal(n) not in (signal.SIG_IGN, None)}
    try:
        yield
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def run() -> None:
    """The console script. Collecting garbage while numba loads, and again at exit, would take a third of a second."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    main()


def main(arguments: Sequence[str] | None = None) -> None:
    """Exit with 0 when done, 1 for bad data or a failed check, 2 for bad usage, 130 when interrupted."""
    escape_unprintable()
    with warnings.catch_warnings(), _stoppable():
        warnings.showwarning = show_warning
        try:
            words = sys.argv[1:] if arguments is None else arguments
            # Left to read them itself, click would expand even a quoted glob on Windows.
            make_app(commands.SUMMARIES if "demo" in words else words)(list(words), prog_name="voxkit")
        except VoxkitError as error:
            complain(with_flag_names(error))
            sys.exit(2 if isinstance(error, UsageError) else 1)
        except OSError as error:
            complain(f"{error.filename or 'a file'}: {error.strerror or error}; check the path and its permissions")
            sys.exit(1)
        except MemoryError:
            complain("the machine ran out of memory; use fewer --workers or a lower --memory")
            sys.exit(1)
