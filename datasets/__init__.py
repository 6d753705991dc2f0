"""Sample volumes, generated from a seed: nothing is downloaded."""

from voxkit.datasets._cells import cells
from voxkit.datasets._head import head
from voxkit.datasets._sections import sections

__all__ = ["cells", "head", "sections"]
