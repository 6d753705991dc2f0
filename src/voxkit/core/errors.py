"""Everything voxkit raises or warns. Each message is one line: the file, the cause, the way out.

A message names an option through `option`. Python shows it as a keyword, and `cli/` spells it as a flag.
"""

import contextlib
import json
import re
import warnings
from collections.abc import Callable

_OPTION = re.compile(r"\0(\w+)\0([^\0]*)\0")  # no file name holds a NUL


def option(name: str, value: object = None) -> str:
    """For a message: an option, with the value that the user should give it if there is one."""
    return f"\0{name}\0{json.dumps(value)}\0"


def spelled(template: str, spell: Callable[[str, object], str]) -> str:
    """A message with each of its options written by `spell`, a function of the name and the value or None."""

    def replace(match: re.Match[str]) -> str:
        with contextlib.suppress(ValueError):
            return spell(match[1], json.loads(match[2]))
        return match[0]

    return _OPTION.sub(replace, template)


def template_of(problem: object) -> str:
    """The message of an error or a warning with its options unspelled, to be part of another message."""
    return getattr(problem, "_template", None) or str(problem)


def reword(problem: Exception, template: str) -> None:
    vars(problem)["_template"] = template
    problem.args = (spelled(template, _as_keyword),)


def add_note(error: BaseException, template: str) -> None:
    """Add a line to an exception that is not ours, such as an interruption. `notes_of` gives it back unspelled."""
    error.add_note(spelled(template, _as_keyword))
    vars(error).setdefault("_notes", []).append(template)


def notes_of(error: BaseException) -> list[str]:
    return list(vars(error).get("_notes", ()))


def _as_keyword(name: str, value: object) -> str:
    return name if value is None else f"{name}={value!r}"


class VoxkitError(Exception):
    """Input that voxkit cannot use, or output that it cannot write. Every other error of voxkit is one of these."""

    def __init__(self, *args: object) -> None:
        super().__init__(*args)
        if len(args) == 1 and isinstance(args[0], str):
            reword(self, args[0])

    @property
    def options(self) -> tuple[str, ...]:
        """The names of the options that the message speaks of, in its order."""
        return tuple(dict.fromkeys(name for name, _ in _OPTION.findall(template_of(self))))


class UsageError(VoxkitError, ValueError):
    """An argument or option is out of range, or contradicts another."""


class DamageError(VoxkitError):
    """Compressed data fails a checksum, or is not what an encoder writes."""


class UnsupportedFormatError(VoxkitError):
    """The data is intact, but needs a newer voxkit: it has an unknown codec, version or required feature."""


class InterruptedWorkError(VoxkitError):
    """The work stopped for a reason outside its input, such as a lost cluster."""


class VoxkitWarning(UserWarning):
    """The work goes on, but on a guess or with a limit that the user should know of."""


def needs_newer(cause: str) -> UnsupportedFormatError:
    return UnsupportedFormatError(f"{cause}, which needs a newer voxkit; upgrade voxkit")


def warn(message: str) -> None:
    reword(warning := VoxkitWarning(), message)
    warnings.warn(warning, stacklevel=3)
