"""Compress, align and render confocal, MRI and CT stacks.

The names in `__init__.pyi` are the public interface; every submodule is private unless it is listed there. Each name
is imported on first use, so importing voxkit costs nothing.
"""

import lazy_loader

_lazy, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "__version__":
        from importlib.metadata import version

        return version("voxkit")
    return _lazy(name)
