"""The `dwt-dct` codec, after Wang: three wavelet levels, a DCT of the low band, one quantiser, arithmetic coding."""

import numpy as np

from voxkit.codecs.classic.bands import HEIGHT, LEFT, LEVEL, PARENT, TOP, WIDTH, band_table, parent_place
from voxkit.codecs.classic.budget import first_guess, most_bytes, search_quality
from voxkit.codecs.classic.slice_model import SliceDecoder, SliceModel, require_whole
from voxkit.codecs.codec import CodingOptions
from voxkit.codecs.interface import Coded, Grid
from voxkit.core.geometry import Shape
from voxkit.entropy.binary_coder import NUMBER_BITS, SIGNED, Stream, code_number, finish, reader, spent, writer
from voxkit.entropy.fields import bit_length
from voxkit.kernels.jit import int64, kernel
from voxkit.transforms import wavelet
from voxkit.transforms.dct import dct, idct

_DROP_FINEST = 1
_LEVELS = 3
_ROUNDING = 0.33  # below a half, which widens the bin of zero
_CLASSES = 16
_ADAPTIVE_BITS = (_LEVELS + 1) * _CLASSES * NUMBER_BITS


def encode(cubes: np.ndarray, grid: Grid, options: CodingOptions) -> Coded:
    frame = SliceModel.fit(cubes, grid, options, _DROP_FINEST * ("drop-finest" in options.variant))
    bands, spectra = _bands(grid.cube, frame), []
    for cube in cubes:
        values = wavelet.forward(frame.planes(cube)[0], wavelet.CDF97, (0, _LEVELS, _LEVELS))
        low = values[:, : bands[0, HEIGHT], : bands[0, WIDTH]]
        low[...] = dct(low, (1, 2))
        spectra.append(values.astype(np.float32, order="C"))

    def write_slice(spectrum: np.ndarray, step: float) -> bytes:
        stream = writer(most_bytes(spectrum.size), _ADAPTIVE_BITS)
        steps = np.clip(spectrum / step + np.copysign(_ROUNDING, spectrum), -(1 << 30), 1 << 30)
        _code_bands(stream, bands, steps.astype(np.int32))
        return finish(stream)

    budget = frame.budget(grid, options) or 0
    frame, payloads = search_quality(
        lambda trial: [write_slice(spectrum, trial.step) for spectrum in spectra],
        first_guess(frame, cubes, budget),
        budget,
    )
    return frame.coded("dwt-dct", grid, payloads)


def make_decoder(model: bytes, grid: Grid) -> SliceDecoder:
    return SliceDecoder(SliceModel.read(model, grid, _DROP_FINEST), grid, _read_planes)


def _bands(shape: Shape, frame: SliceModel) -> np.ndarray:
    return band_table(shape[-2], shape[-1], _LEVELS)[: -3 if frame.flags & _DROP_FINEST else None]


def _read_planes(payload: np.ndarray, shape: Shape, frame: SliceModel) -> np.ndarray:
    bands, steps, stream = _bands(shape, frame), np.zeros(shape[1:], np.int32), reader(payload, _ADAPTIVE_BITS)
    _code_bands(stream, bands, steps)
    require_whole(stream)
    values = (steps + np.sign(steps) / 16) * frame.step
    low = values[:, : bands[0, HEIGHT], : bands[0, WIDTH]]
    low[...] = idct(low, (1, 2))
    return wavelet.inverse(values, wavelet.CDF97, (0, _LEVELS, _LEVELS))[None]


@kernel
def _code_bands(stream: Stream, bands: np.ndarray, steps: np.ndarray) -> None:
    """Each coefficient under the sizes of its coded neighbours and, between wavelet bands, of its parent."""
    for channel in range(len(steps)):
        plane = steps[channel]
        for band in range(len(bands)):
            width, group = bands[band, WIDTH], bands[band, LEVEL] if band else 0
            for y in range(bands[band, HEIGHT]):
                if spent(stream):
                    return
                for x in range(width):
                    row, column, near = bands[band, TOP] + y, bands[band, LEFT] + x, 0
                    if x:
                        near += 3 * abs(plane[row, column - 1]) + (abs(plane[row, column - 2]) if x > 1 else 0)
                    if y:
                        near += 3 * abs(plane[row - 1, column]) + (abs(plane[row - 2, column]) if y > 1 else 0)
                        near += abs(plane[row - 1, column - 1]) if x else 0
                        near += abs(plane[row - 1, column + 1]) if x + 1 < width else 0
                    if bands[band, PARENT] > 0:
                        near += abs(plane[parent_place(bands, bands[band, PARENT], y, x)])
                    context = group * _CLASSES + min(bit_length(min(near, 1024) ** 2), _CLASSES - 1)
                    plane[row, column] = code_number(stream, context, int64(plane[row, column]), SIGNED)
