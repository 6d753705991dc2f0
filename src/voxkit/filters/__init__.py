"""Filters on arrays: convolution under five boundary rules, and finding and filling bad pixels (Nový 2.4)."""

from voxkit.filters._convolution import convolve
from voxkit.filters._repair import fill_defects, find_defects

__all__ = ["convolve", "fill_defects", "find_defects"]
