"""Messages and progress bars. Results go to standard output, all else to standard error."""

import contextlib
import io
import json
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from voxkit.cli.spelling import as_flag
from voxkit.core.errors import notes_of, spelled, template_of
from voxkit.core.network import without_secrets

COMPILING = "Compiling kernels for this CPU. That takes some seconds, once for each kind of work."


def with_flag_names(problem: object) -> str:
    """The message of an error or a warning, with its options spelled as flags."""
    return spelled(template_of(problem), as_flag)


def complain(message: str) -> None:
    note(f"Error: {message}")


def note(message: str) -> None:
    print(without_secrets(message), file=sys.stderr)


def escape_unprintable() -> None:
    """A name may hold what the output's encoding lacks, as under a Windows code page, or may be no text at all."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors != "backslashreplace":
            stream.reconfigure(errors="backslashreplace")


def print_json(facts: dict[str, Any]) -> None:
    """JSON has no infinity, so a figure that is not finite is null."""
    print(json.dumps(json.loads(json.dumps(facts), parse_constant=lambda _: None), indent=2))


def error_text(psnr: float, largest: float, estimated: bool = False) -> str:
    about, at_most = ("about ", "at most ") if estimated else ("", "")
    return f"PSNR {about}{psnr:.2f} dB, largest error {at_most}{largest:g}"


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    note(f"Warning: {with_flag_names(message)}")


@contextlib.contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """The warnings of this block, which are shown as well."""
    lines: list[str] = []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        lines.append(with_flag_names(message))
        show_warning(message)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield lines


@contextlib.contextmanager
def working(quiet: bool) -> Iterator[None]:
    """Show a bar for each stage of the work in this block, and say so if kernels have to be compiled."""
    try:
        with contextlib.nullcontext() if quiet else _bars():
            yield
    except KeyboardInterrupt as error:
        note("; ".join(["Interrupted", *(spelled(line, as_flag) for line in notes_of(error))]))
        raise


@contextlib.contextmanager
def _bars() -> Iterator[None]:
    from rich.console import Console
    from rich.progress import Progress, TaskID

    from voxkit.kernels.jit import noticing_compilation
    from voxkit.runtime.progress import reporting

    console = Console(stderr=True)
    bars: dict[str, TaskID] = {}

    def report(label: str, done: int, total: int) -> None:
        if label not in bars:
            bars[label] = progress.add_task(label)
        progress.update(bars[label], completed=done, total=total)

    progress = Progress(console=console, transient=True, disable=not console.is_terminal)
    with (
        progress if console.is_terminal else contextlib.nullcontext(),  # an older rich ends with an empty line
        reporting(report),
        noticing_compilation(lambda: note(COMPILING)),
    ):
        yield
