"""Getting windows with OpenGL, or saying in one line why there are none."""

import contextlib
import importlib.util
import logging
import os
import re
import warnings
from collections.abc import Iterator
from typing import Any, cast

from voxkit.core.errors import VoxkitError

_EXTRA = {"vispy": "vispy", "OpenGL": "PyOpenGL", "glfw": "glfw"}
_WAY_OUT = "use voxkit render, which needs none"


def no_gl(cause: object) -> VoxkitError:
    brief = " ".join(str(cause).split())[:160]
    return VoxkitError(f"there is no usable OpenGL ({brief}); install a driver such as Mesa, or {_WAY_OUT}")


def _last_error() -> str:
    import glfw

    return os.fsdecode(glfw.get_error()[1] or "no cause given")


@contextlib.contextmanager
def display() -> Iterator[None]:
    """Windows can be made in this block, and end with it."""
    if missing := [name for module, name in _EXTRA.items() if not importlib.util.find_spec(module)]:
        raise VoxkitError(
            f"the view extra is not installed (no {', '.join(missing)}); "
            f"run pip install '.[view]' in voxkit's folder, or {_WAY_OUT}"
        )
    try:
        import glfw
    except (ImportError, OSError):
        raise VoxkitError(f"there is no display, as glfw cannot load its library; install X11, or {_WAY_OUT}") from None
    glfw.ERROR_REPORTING = "ignore"  # results are checked instead
    glfw.init_hint(glfw.COCOA_CHDIR_RESOURCES, False)
    if not glfw.init():
        raise VoxkitError(f"there is no display ({_last_error()}); run this on a desktop, or {_WAY_OUT}")
    try:
        yield
    finally:
        glfw.terminate()


def hidden_window(size: tuple[int, int]) -> Any:
    """A glfw window with a context of its own, which is current in no thread."""
    import glfw

    glfw.window_hint(glfw.VISIBLE, False)
    if not (window := glfw.create_window(*size, "voxkit view", None, None)):
        raise no_gl(_last_error())
    with current(window):
        _require_gl()
    return window


@contextlib.contextmanager
def current(window: Any) -> Iterator[None]:
    import glfw

    glfw.make_context_current(window)
    try:
        yield
    finally:
        glfw.make_context_current(cast(Any, None))


def _require_gl() -> None:
    try:
        with warnings.catch_warnings(action="ignore"):
            importlib.import_module("vispy.gloo")
            from OpenGL import GL

        version = (GL.glGetString(GL.GL_VERSION) or b"").decode(errors="replace")
        extensions = (GL.glGetString(GL.GL_EXTENSIONS) or b"").split()
    except (ImportError, OSError, AttributeError, RuntimeError) as error:  # how the bindings report a missing library
        raise no_gl(error) from None
    logging.getLogger("vispy").setLevel(logging.ERROR)
    numbers = [int(number) for number in re.findall(r"\d+", version)[:2]]
    if numbers < [2, 1] or (numbers < [3, 0] and b"GL_ARB_texture_rg" not in extensions):
        raise no_gl(f"version {version} is older than 3.0")
