"""The options that say what becomes of earlier output."""

from typing import Annotated, TypeAlias

from voxkit.core.options import Option

Overwrite: TypeAlias = Annotated[bool, Option("Replace the output if it exists.")]
Resume: TypeAlias = Annotated[bool, Option("Take up the finished work of an interrupted run with the same options.")]
