"""The `wfa` codec, after Katritzke: weighted finite automata, for groups of slices that predict each other.

A payload holds the DC parts of all its planes, then their AC parts, then their MP parts, so any prefix decodes.
"""

import dataclasses
import functools

import numpy as np

from voxkit.codecs.classic.blocks import pad_to
from voxkit.codecs.classic.budget import first_guess, most_bytes, search_quality
from voxkit.codecs.classic.slice_model import SliceDecoder, SliceModel
from voxkit.codecs.classic.wfa.automaton import (
    ADAPTIVE_BITS,
    CELL,
    SPLIT,
    TOP,
    Automaton,
    code_ac_part,
    code_dc_part,
    code_mp_part,
    new_automaton,
    new_maps,
    new_sizes,
)
from voxkit.codecs.classic.wfa.images import SMOOTHINGS, render, smooth
from voxkit.codecs.classic.wfa.inference import infer
from voxkit.codecs.classic.wfa.motion import code_vectors, find_vectors, predict, still_vectors
from voxkit.codecs.classic.wfa.pursuit import ERROR_WEIGHT
from voxkit.codecs.codec import CodingOptions
from voxkit.codecs.interface import Coded, Grid
from voxkit.codecs.registry import CODECS
from voxkit.core.geometry import Shape
from voxkit.entropy.binary_coder import NUMBER_BITS, Stream, code_raw, estimator, finish, reader, writer
from voxkit.transforms import wavelet

_WAVELET = 1
_WAVELET_LEVELS = 3
_MOTION_CONTEXT = ADAPTIVE_BITS // NUMBER_BITS
_ALL_BITS = ADAPTIVE_BITS + 3 * NUMBER_BITS


@dataclasses.dataclass
class _CodedSlice:
    vectors: np.ndarray | None  # None if it is not predicted
    automata: list[Automaton]  # one for each component
    smoothings: list[int]


def encode(cubes: np.ndarray, grid: Grid, options: CodingOptions) -> Coded:
    frame = SliceModel.fit(cubes, grid, options, _WAVELET * ("wavelet" in options.variant))
    groups = [pad_to(frame.planes(cube[:, :n]), CELL) for cube, n in zip(cubes, grid.extents[:, 0], strict=True)]

    def write(variants: list[tuple[str, ...]], trial: SliceModel) -> list[bytes]:
        return [_write_group(group, trial, variant) for group, variant in zip(groups, variants, strict=True)]

    budget = frame.budget(grid, options) or 0
    # Cosines alone are several times as fast and nearly as small, so they find where to start.
    rough = functools.partial(write, [(*options.variant, "cosine")] * len(groups))
    frame, drafts = search_quality(rough, first_guess(frame, cubes, budget), budget, close=0.95)
    variants = [_with_motion_if_it_pays(*pair, frame, options.variant) for pair in zip(groups, drafts, strict=True)]
    frame, payloads = search_quality(functools.partial(write, variants), frame, budget)
    return frame.coded("wfa", grid, payloads)


def make_decoder(model: bytes, grid: Grid) -> SliceDecoder:
    return SliceDecoder(SliceModel.read(model, grid, _WAVELET, CODECS["wfa"].slices), grid, _read_planes)


def _with_motion_if_it_pays(
    group: np.ndarray, first_pass: bytes, frame: SliceModel, variant: tuple[str, ...]
) -> tuple[str, ...]:
    """Each slice chooses by a rough estimate, so the group's `first_pass` is held against one without any motion."""

    def cost(payload: bytes) -> float:
        errors = _read_planes(np.frombuffer(payload, np.uint8), group.shape, frame) - group
        return 8 * len(payload) + ERROR_WEIGHT * _total(np.square(errors / frame.step))

    still = (*variant, "still")
    if len(group) == 1 or "still" in variant:
        return variant
    return still if cost(_write_group(group, frame, (*still, "cosine"))) < cost(first_pass) else variant


def _write_group(group: np.ndarray, frame: SliceModel, variant: tuple[str, ...]) -> bytes:
    models, slices, decoded = estimator(ADAPTIVE_BITS), [], None
    for planes in group:
        coded, prediction = _CodedSlice(None, [], []), np.zeros_like(planes)
        if decoded is not None and "still" not in variant:
            vectors = find_vectors(planes[0], decoded[0], frame.step)
            moved = predict(decoded, vectors)
            if _difficulty(planes - moved, frame.step) < _difficulty(planes, frame.step):
                coded.vectors, prediction = vectors, moved
        for plane, predicted in zip(planes - prediction, prediction, strict=True):
            source = wavelet.forward(plane, wavelet.CDF97, _WAVELET_LEVELS) if frame.flags & _WAVELET else plane
            automaton, canvas = infer(models, np.ascontiguousarray(source, "f4"), frame.step, "cosine" not in variant)
            strengths = range(1 if "sharp" in variant or frame.flags & _WAVELET else SMOOTHINGS)
            images = [_finish_plane(canvas, automaton, frame, strength, 1) for strength in strengths]
            strength = int(np.argmin([_total(np.square(image - plane)) for image in images]))
            coded.automata.append(automaton)
            coded.smoothings.append(strength)
            predicted += images[strength]
        slices.append(coded)
        decoded = prediction
    stream = writer(most_bytes(group.size), _ALL_BITS)
    _code_group(stream, slices, group.shape[2:], frame.step)
    return finish(stream)


def _total(values: np.ndarray) -> float:
    """Summed in order, so that every CPU rounds alike."""
    return float(np.cumsum(values, dtype=np.float64)[-1])


def _difficulty(planes: np.ndarray, step: float) -> float:
    """Grows with the bits and the error that coding these planes will take."""
    sizes = abs(wavelet.forward(planes, wavelet.CDF97, (0, 4, 4))) / step
    return _total(np.minimum(2 * sizes * sizes, 0.4 + np.sqrt(sizes)))


def _finish_plane(canvas: np.ndarray, automaton: Automaton, frame: SliceModel, strength: int, zoom: int) -> np.ndarray:
    if not frame.flags & _WAVELET:
        return smooth(canvas, automaton.nodes, frame.step, strength, zoom)
    bands = np.pad(canvas * zoom, [(0, size * (zoom - 1)) for size in canvas.shape])  # finer bands are zero
    image = wavelet.inverse(bands, wavelet.CDF97, _WAVELET_LEVELS + zoom.bit_length() - 1).astype(np.float32)
    for _ in range(2 if zoom > 1 else 0):  # a pixel has come to the first of its fine pixels: move it to their middle
        rows = np.pad(image, [(zoom // 2, 0), (0, 0)], "edge")
        image = ((rows[: len(image)] + rows[1 : len(image) + 1]) / 2).T
    return image


def _code_group(stream: Stream, slices: list[_CodedSlice], shape: Shape, step: float) -> None:
    """Write `slices`, or fill in blank ones."""
    maps, sizes, waiting = new_maps(*shape), new_sizes(), np.zeros((TOP, SPLIT), np.int32)
    for number, coded in enumerate(slices):
        if number and code_raw(stream, 1, int(coded.vectors is not None)):
            coded.vectors = still_vectors(*shape) if coded.vectors is None else coded.vectors
            code_vectors(stream, _MOTION_CONTEXT, coded.vectors)
        for component, automaton in enumerate(coded.automata):
            coded.smoothings[component] = code_raw(stream, 2, coded.smoothings[component])
            count = code_dc_part(stream, automaton, maps, step, waiting)
            coded.automata[component] = automaton._replace(nodes=automaton.nodes[:count])
    automata = [automaton for coded in slices for automaton in coded.automata]
    for automaton in automata:
        code_ac_part(stream, automaton, maps, sizes)
    for automaton in automata:
        code_mp_part(stream, automaton.nodes)


def _read_planes(payload: np.ndarray, shape: Shape, frame: SliceModel, zoom: int = 1) -> np.ndarray:
    depth, channels = shape[:2]
    height, width = (size + -size % CELL for size in shape[2:])
    slices = [
        _CodedSlice(None, [new_automaton(height, width) for _ in range(channels)], [0] * channels) for _ in range(depth)
    ]
    _code_group(reader(payload, _ALL_BITS), slices, (height, width), frame.step)
    group = np.zeros((depth, channels, height * zoom, width * zoom), np.float32)
    for number, coded in enumerate(slices):
        if coded.vectors is not None:
            group[number] = predict(group[number - 1], coded.vectors, zoom)
        for plane, automaton, strength in zip(group[number], coded.automata, coded.smoothings, strict=True):
            canvas = render(automaton, height, width, frame.step, 1 if frame.flags & _WAVELET else zoom)
            plane += _finish_plane(canvas, automaton, frame, strength, zoom)
    return group[..., : shape[2] * zoom, : shape[3] * zoom]
