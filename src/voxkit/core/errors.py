"""Everything voxkit raises or warns. Each message is one line: the file, the cause, the way out."""

import warnings


class VoxkitError(Exception):
    """Input that voxkit cannot use, or output that it cannot write."""


class UsageError(VoxkitError, ValueError):
    """An argument or option is out of range, or contradicts another."""


class DamageError(VoxkitError):
    """Compressed data fails a checksum, or is not what an encoder writes."""


class InterruptedWorkError(VoxkitError):
    """The work stopped for a reason outside its input, such as a lost cluster."""


class VoxkitWarning(UserWarning):
    """The work goes on, but on a guess or with a limit that the user should know of."""


def warn(message: str) -> None:
    warnings.warn(message, VoxkitWarning, stacklevel=3)


def require_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        raise UsageError(f"{name} cannot be {value!r}; choose one of {', '.join(map(str, choices))}")
