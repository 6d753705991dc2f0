"""What `verify` finds."""

import collections
import dataclasses


@dataclasses.dataclass
class Verdict:
    """What `verify` found. The store is sound, and its voxels are right, if there are no `problems`."""

    problems: list[str] = dataclasses.field(default_factory=list)
    """One line for each piece of damage or difference."""
    lost: list[tuple[slice, ...]] = dataclasses.field(default_factory=list)
    """The damaged regions of the full resolution, each as an index into the volume."""
    codecs: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    """How many sound bricks each codec has."""
    psnr: float | None = None
    """In dB, of a lossy store against its original. Otherwise None."""
    largest_error: float | None = None
    """The largest difference of any voxel, where there is a `psnr`."""
    warnings: list[str] = dataclasses.field(default_factory=list)
    """One line for each difference from the original in metadata, and for what else only the original holds."""
    bias: float | None = None
    """The mean of the store less the original, where there is a `psnr`."""
