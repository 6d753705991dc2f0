"""The options that say what becomes of earlier output, and in which version new output is written."""

from typing import Annotated, Literal, TypeAlias

from voxkit.core.options import Option

Overwrite: TypeAlias = Annotated[bool, Option("Replace the output if it exists.")]
Resume: TypeAlias = Annotated[bool, Option("Take up the finished work of an interrupted run with the same options.")]
OmeVersion: TypeAlias = Annotated[
    Literal["0.5", "0.4"], Option("Of OME-Zarr. 0.4 is for older tools, and has only standard chunks.")
]
