"""Decoding cubes. All but their coefficients is as in `codecs.progressive`."""

import numpy as np

from voxkit.codecs.interface import Grid
from voxkit.codecs.progressive.bases import basis_of
from voxkit.codecs.progressive.decoder import CubeDecoder, Synthesiser, checked_ranges
from voxkit.codecs.progressive.model import TransformModel
from voxkit.codecs.subband.bands import bands_of, work_arrays
from voxkit.codecs.subband.model import CENTRE_STEPS, NOTCHES, SymbolModel
from voxkit.codecs.subband.neighbours import LEVELS, SPARE, VALUES, WORK
from voxkit.codecs.subband.reader import read_unit
from voxkit.core.errors import DamageError
from voxkit.core.geometry import Shape
from voxkit.entropy.fields import FieldReader
from voxkit.transforms.separable import SIZE, apply_stages


class SubbandDecoder(CubeDecoder):
    segments = 1

    def __init__(self, fields: FieldReader, grid: Grid, ranges: np.ndarray) -> None:
        super().__init__(TransformModel.read(fields.string(), grid), grid, ranges)
        if self.model.family.reversible or self.model.spacing is not None:
            raise DamageError("its brick claims a transform that its codec does not have")
        self.symbols = SymbolModel.read(fields, self.model.palette)
        if self.model.planes.max() > NOTCHES * len(self.symbols.centres):
            raise DamageError("its brick claims a quantizer that cannot be")
        centres = np.zeros((len(self.symbols.centres), 8), np.float32)
        centres[:, 1:] = self.symbols.centres / CENTRE_STEPS
        notches = range(self.model.planes.max())
        self._quantizers = [(centres[notch // NOTCHES], self.symbols.step_at(notch)) for notch in notches]

    def reader(
        self, extent: Shape, mode: int, data: np.ndarray, lengths: np.ndarray, levels: int = LEVELS
    ) -> Synthesiser:
        """It gives a unit's coefficients, each over its entry in `lengths`, until this thread next codes or decodes."""
        symbols, axes, work = self.symbols, self.model.palette[mode], work_arrays()
        given = (*bands_of(extent, axes), *symbols.tables(mode, axes), symbols.trellis, lengths, levels)
        values = work[0][VALUES:SPARE]

        def read(planes: int, spans: list[list[int]]) -> np.ndarray:
            start, end = spans[0]
            read_unit(*given, data, *work, *self._quantizers[planes - 1], start, end)
            return values

        return read

    def _synthesiser(self, extent: Shape, mode: int, data: np.ndarray, factor: int) -> Synthesiser:
        basis = basis_of(extent, self.model.palette[mode], self.model.family)
        read = self.reader(extent, mode, data, basis.weights, LEVELS + 1 - min(factor, 4).bit_length())
        stages, spare = basis.synthesis(factor), work_arrays()[0][SPARE:WORK].reshape(2, SIZE)

        def synthesise(planes: int, spans: list[list[int]]) -> np.ndarray:
            values = read(planes, spans)
            apply_stages(stages, values, values, spare)
            return values

        return synthesise


def make_decoder(model: memoryview, grid: Grid, ranges: np.ndarray | None = None) -> SubbandDecoder:
    return SubbandDecoder(FieldReader(model), grid, checked_ranges(grid, ranges))
