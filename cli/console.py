"""Messages and progress bars. Results go to standard output, all else to standard error."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

from voxkit.cli.spelling import as_flag
from voxkit.core.errors import notes_of, spelled, template_of

COMPILING = "Compiling kernels for this CPU. That takes some seconds, once for each kind of work."


def with_flag_names(problem: object) -> str:
    """The message of an error or a warning, with its options spelled as flags."""
    return spelled(template_of(problem), as_flag)


def complain(message: str) -> None:
    print(f"Error: {message}", file=sys.stderr)


def note(message: str) -> None:
    print(message, file=sys.stderr)


def error_text(psnr: float, largest: float, estimated: bool = False) -> str:
    about, at_most = ("about ", "at most ") if estimated else ("", "")
    return f"PSNR {about}{psnr:.2f} dB, largest error {at_most}{largest:g}"


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    note(f"Warning: {with_flag_names(message)}")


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

    with (
        Progress(console=console, transient=True, disable=not console.is_terminal) as progress,
        reporting(report),
        noticing_compilation(lambda: note(COMPILING)),
    ):
        yield
