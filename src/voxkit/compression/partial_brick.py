"""The voxels that were written to a brick since it was last coded."""

import uuid
from pathlib import Path

import numpy as np

from voxkit.core.geometry import Box, Shape, box_shape, whole
from voxkit.store.box_set import BoxSet

_PIECE_BYTES = 1024  # that Python takes to keep a piece, besides its voxels
_MOST_PIECES = 4096


class PartialBrick:
    """Pieces in the order of their writing. Each lies in memory, or in a file if memory is short."""

    def __init__(self, stored: bool, complete: bool) -> None:
        self.stored = stored  # voxels had been written to the brick before
        self._was_complete = complete
        self._pieces: list[tuple[Box, np.ndarray | None]] = []
        self._file: Path | None = None
        self.voxels = self.size = self.held = 0  # `size` counts all bytes, and `held` those in memory

    def add(self, box: Box, voxels: np.ndarray, spill: Path | None) -> None:
        """`box` counts from the brick's corner. The voxels are copied: to a file in the folder `spill`, if given."""
        copy = np.array(voxels, voxels.dtype.newbyteorder("="), order="C")
        if spill:
            self._file = self._file or spill / f"{uuid.uuid4().hex}.tmp"
            with self._file.open("ab") as file:
                file.truncate(self.size - self.held)  # drops a piece that was interrupted
                file.write(copy.data)
        size, held = copy.nbytes + _PIECE_BYTES, _PIECE_BYTES + copy.nbytes * (not spill)
        self.voxels, self.size, self.held = self.voxels + copy.size, self.size + size, self.held + held
        self._pieces.append((box, None if spill else copy))

    def is_due(self, complete: bool, voxels: int) -> bool:
        """Whether to code it now. `complete` and `voxels` are the brick's."""
        filled = complete and (not self._was_complete or self.voxels >= voxels)
        return filled or self.voxels >= 2 * voxels or len(self._pieces) >= _MOST_PIECES

    def covers(self, regions: BoxSet) -> bool:
        for box, _ in self._pieces:
            regions = regions.without(box)
        return not regions

    def sole_piece(self, shape: Shape) -> np.ndarray | None:
        """All of a brick, if it came at once and lies in memory."""
        return self._pieces[0][1] if len(self._pieces) == 1 and self._pieces[0][0] == whole(shape) else None

    def paint(self, out: np.ndarray) -> None:
        """Put the pieces in their places. It can be done only once."""
        at = 0
        for box, voxels in self._pieces:
            if voxels is None:
                assert self._file
                voxels = np.fromfile(self._file, out.dtype, out[box].size, offset=at).reshape(box_shape(box))
                at += voxels.nbytes
            out[box] = voxels
        if self._file:
            self._file.unlink()
