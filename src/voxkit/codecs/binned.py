"""Lossless coding of the dtypes that are not 8- or 16-bit integers.

Each channel's values fall into at most 65536 bins, in ascending order. A bin is a bit pattern whose lowest `width`
bits are free. The bins' numbers go through a 16-bit codec, and the free bits, which are noise, are stored as they are.
"""

import dataclasses
import functools
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from voxkit.codecs import symbols
from voxkit.codecs.codec import CodingOptions
from voxkit.codecs.interface import Coded, Decoder, Grid, Payloads
from voxkit.codecs.registry import CODECS, codec_of
from voxkit.core.errors import DamageError
from voxkit.entropy.fields import FieldReader, FieldWriter
from voxkit.kernels.jit import int64, kernel, uint64

Encoder = Callable[[np.ndarray, Grid, CodingOptions], Coded]

_MOST_BINS = 1 << 16
_HASH_BITS = 17
_SAMPLE = 1 << 14
_NUMBERS = np.dtype(np.uint16)


class _Bins(NamedTuple):
    patterns: np.ndarray  # uint64, with the free bits clear
    widths: np.ndarray  # uint8


def for_any_dtype(encode_narrow: Encoder) -> Encoder:
    """Extend a lossless encoder of 8- and 16-bit integers to every dtype."""

    @functools.wraps(encode_narrow)
    def encode(cubes: np.ndarray, grid: Grid, options: CodingOptions) -> Coded:
        if symbols.takes(grid.dtype):
            return encode_narrow(cubes, grid, options)
        whole = _as_integers(cubes)
        values = cubes if whole is None else whole
        combined = int(np.bitwise_or.reduce(_bits(values), axis=None))
        zeros = max(0, (combined & -combined).bit_length() - 1)
        numbers, fields, widths = np.empty(cubes.shape, _NUMBERS), FieldWriter(), []
        fields.varint(whole is not None, zeros)
        for channel in range(grid.channels):
            bins, numbers[:, channel] = _choose_bins(np.ascontiguousarray(values[:, channel]), zeros)
            _write_bins(fields, bins)
            widths.append(bins.widths)
        inner = encode_narrow(numbers, dataclasses.replace(grid, dtype=_NUMBERS), options)
        fields.varint(CODECS[inner.codec].number or 0)
        payloads = inner.payloads
        if any(row.any() for row in widths):
            table, shifted = _stacked(widths), _bits(values) >> np.uint64(zeros)
            payloads = [_join(*parts, table) for parts in zip(payloads, shifted, numbers, grid.extents, strict=True)]
        return Coded("binned", bytes(fields.data) + inner.model, payloads)

    return encode


def _bits(values: np.ndarray) -> np.ndarray:
    return values.view(f"u{values.itemsize}").astype(np.uint64, copy=False)


def _as_integers(cubes: np.ndarray) -> np.ndarray | None:
    """Floats as int32, if that keeps every bit."""
    for part in (cubes.ravel()[:: cubes.size // _SAMPLE | 1], cubes) if cubes.dtype.kind == "f" else ():
        with np.errstate(all="ignore"):
            if not float(abs(part).max()) < 2**31:
                return None
        whole = part.astype(np.int32)
        if not np.array_equal(whole.astype(part.dtype).view(f"u{part.itemsize}"), part.view(f"u{part.itemsize}")):
            return None
    return whole if cubes.dtype.kind == "f" else None


def _choose_bins(values: np.ndarray, zeros: int) -> tuple[_Bins, np.ndarray]:
    """A bin for each value where there are few. Else bins of one size, far finer than a predictor can resolve."""
    if values.dtype.kind == "b":
        values = values.view(np.uint8)
    if values.dtype.kind != "f" and (span := int(values.max()) - int(values.min())) < min(_MOST_BINS, values.size):
        low = values.min()
        return _Bins(_bits(low + np.arange(span + 1).astype(values.dtype)), np.zeros(span + 1, np.uint8)), values - low
    bits = _bits(values)
    found = _number(values, bits, np.zeros(values.shape, np.uint8), values.size // 8)
    if found:
        return found
    sample = np.random.default_rng(0).integers(0, values.size - 2, _SAMPLE)
    seen, counts = np.unique(bits.ravel()[sample], return_counts=True)
    common = seen[counts > _SAMPLE // 500]  # backgrounds and the like keep a bin of their own
    rare = ~np.isin(bits, common)
    with np.errstate(all="ignore"):
        before, here, after = (values.ravel()[sample + step].astype(np.float64) for step in range(3))
        bends = abs(before - 2 * here + after)
    bends = bends[np.isfinite(bends) & (bends > 0)]
    exponent, stride = int(np.frexp(np.median(bends))[1]) - 8 if bends.size else 0, 1
    while True:
        widths = _free_bits(values, exponent)
        found = _number(values, bits, (widths * (rare & (widths > zeros))).astype(np.uint8), values.size // 128)
        if found:
            widths = found[0].widths
            return _Bins(found[0].patterns, np.where(widths > 0, widths - zeros, 0).astype(np.uint8)), found[1]
        exponent, stride = exponent + (stride + 1) // 2, stride + 1


def _free_bits(values: np.ndarray, exponent: int) -> np.ndarray:
    """For each value, how many of its bits weigh less than 2 ** `exponent`."""
    most = 8 * values.itemsize - 1
    if values.dtype.kind != "f":
        return np.full(values.shape, min(max(exponent, 0), most), np.int16)
    kind = np.finfo(values.dtype)
    stored = (values.view(f"u{values.itemsize}") >> kind.nmant).astype(np.int16) & (2 * kind.maxexp - 1)
    widths = np.maximum(kind.nmant + exponent + kind.maxexp - 1 - np.maximum(stored, 1), 0)
    return np.where(widths > kind.nmant, most, widths)


def _number(values: np.ndarray, bits: np.ndarray, widths: np.ndarray, most: int) -> tuple[_Bins, np.ndarray] | None:
    """The bins in use and each value's number among them, unless they are too many to repay their table."""
    most = min(max(most, 1024), _MOST_BINS)
    bins, numbers = _Bins(np.zeros(most, np.uint64), np.zeros(most, np.uint8)), np.empty(values.shape, _NUMBERS)
    count = _collect(bits.ravel(), widths.ravel(), np.full(1 << _HASH_BITS, -1, np.int32), bins, numbers.ravel())
    if count < 0:
        return None
    keys = bins.patterns[:count].astype(f"u{values.itemsize}").view(f"i{values.itemsize}").astype(np.int64)
    if values.dtype.kind == "f":  # from sign and magnitude to the order of values
        keys = np.where(keys < 0, keys ^ ((1 << 8 * values.itemsize - 1) - 1), keys)
    order = np.lexsort([bins.widths[:count], bins.patterns[:count] if values.dtype.kind == "u" else keys])
    return _Bins(bins.patterns[order], bins.widths[order]), np.argsort(order).astype(_NUMBERS)[numbers]


def _write_bins(fields: FieldWriter, bins: _Bins) -> None:
    steps = np.diff(bins.patterns, prepend=np.uint64(0)).astype("<u8")
    fields.varint(steps.size - 1)
    fields.string(zlib.compress(steps.view(np.uint8).reshape(-1, 8).T.tobytes() + bins.widths.tobytes(), 9, -15))


def _read_bins(fields: FieldReader) -> _Bins:
    count = fields.varint(_MOST_BINS - 1) + 1
    try:
        table = np.frombuffer(zlib.decompressobj(-15).decompress(fields.string(), 9 * count), np.uint8)
        rows = table.reshape(9, count)
    except (zlib.error, ValueError):
        raise DamageError("its brick's table of values is malformed") from None
    return _Bins(np.cumsum(np.ascontiguousarray(rows[:8].T).view("<u8")), np.minimum(rows[8], 63))


def _stacked(rows: list[np.ndarray]) -> np.ndarray:
    """One row for each channel, long enough for any number that a decoder may return."""
    return np.stack([np.pad(row, (0, _MOST_BINS - row.size)) for row in rows])


def _join(payload: bytes, bits: np.ndarray, numbers: np.ndarray, extent: np.ndarray, widths: np.ndarray) -> bytes:
    packed, fields = np.empty(8 * bits.size + 1, np.uint8), FieldWriter()
    size = _pack(bits, numbers, extent, widths, packed)
    fields.string(payload)
    return bytes(fields.data) + packed[:size].tobytes()


def make_decoder(model: memoryview, grid: Grid) -> Decoder:
    fields = FieldReader(model)
    whole, zeros = fields.varint(grid.dtype.kind == "f"), fields.varint(63)
    tables = [_read_bins(fields) for _ in range(grid.channels)]
    codec = codec_of(fields.varint())
    if codec.name == "binned" or not codec.exact or symbols.takes(grid.dtype) or max(grid.cube) > 32:
        raise DamageError("its brick claims a dtype, a cube size or an inner codec that its codec does not have")
    decode_numbers = codec.make_decoder(model[fields.position :], dataclasses.replace(grid, dtype=_NUMBERS))
    has_free_bits = any(bins.widths.any() for bins in tables)
    kept = np.dtype(np.int32) if whole else grid.dtype

    def decode(payloads: Payloads, numbers: np.ndarray, cubes: np.ndarray) -> None:
        inner, free = split_payloads(payloads) if has_free_bits else (payloads, payloads)
        found = np.zeros(cubes.shape, _NUMBERS)
        decode_numbers(inner, numbers, found)
        bins = _Bins(*(_stacked(list(rows)) for rows in zip(*tables, strict=True)))
        bits = np.zeros(cubes.shape[1:], np.uint64)
        for at, extent in enumerate(grid.extents[numbers]):
            data = free.data[free.starts[at] : free.ends[at] if has_free_bits else 0]
            if _unpack(data, found[at], extent, bins, zeros, bits) != data.size:
                raise DamageError("a cube does not decode to its own length")
            with np.errstate(over="ignore"):
                np.copyto(cubes[at], bits.astype(f"u{kept.itemsize}").view(kept), "unsafe")

    return decode


def split_payloads(payloads: Payloads) -> tuple[Payloads, Payloads]:
    """Each into the string that it begins with, and the rest."""
    starts, ends = payloads.starts.copy(), payloads.ends.copy()
    for at, (start, end) in enumerate(zip(starts.tolist(), ends.tolist(), strict=True)):
        fields = FieldReader(payloads.data[start:end].data)
        length = len(fields.string())
        starts[at], ends[at] = start + fields.position - length, start + fields.position
    return Payloads(payloads.data, starts, ends), Payloads(payloads.data, ends, payloads.ends)


@kernel
def _collect(bits: np.ndarray, widths: np.ndarray, slots: np.ndarray, bins: _Bins, numbers: np.ndarray) -> int:
    """Number the bins as they first appear. Return their count, or -1 if `bins` has no room for them."""
    count = 0
    for at in range(bits.size):
        pattern = bits[at] >> widths[at] << widths[at]
        slot = int64((pattern ^ pattern >> uint64(32)) * uint64(0x9E3779B97F4A7C15) >> uint64(64 - _HASH_BITS))
        while slots[slot] >= 0 and (bins.patterns[slots[slot]] != pattern or bins.widths[slots[slot]] != widths[at]):
            slot = (slot + 1) & ((1 << _HASH_BITS) - 1)
        if slots[slot] < 0:
            if count == bins.widths.size:
                return -1
            slots[slot], bins.patterns[count], bins.widths[count] = count, pattern, widths[at]
            count += 1
        numbers[at] = slots[slot]
    return count


@kernel
def _pack(bits: np.ndarray, numbers: np.ndarray, extent: np.ndarray, widths: np.ndarray, packed: np.ndarray) -> int:
    size, waiting, held = 0, 0, 0
    for c, z, y, x in np.ndindex(bits.shape[0], int64(extent[0]), int64(extent[1]), int64(extent[2])):
        width = int64(widths[c, numbers[c, z, y, x]])
        for first in range(0, width, 32):
            count = min(32, width - first)
            waiting |= ((int64(bits[c, z, y, x]) >> first) & ((1 << count) - 1)) << held
            held += count
            while held >= 8:
                packed[size] = waiting
                size, waiting, held = size + 1, waiting >> 8, held - 8
    packed[size] = waiting
    return size + (held > 0)


@kernel
def _unpack(
    packed: np.ndarray, numbers: np.ndarray, extent: np.ndarray, bins: _Bins, zeros: int, bits: np.ndarray
) -> int:
    """Return the bytes that it wanted, which past their end read as 0."""
    size, waiting, held = 0, 0, 0
    for c, z, y, x in np.ndindex(bits.shape[0], int64(extent[0]), int64(extent[1]), int64(extent[2])):
        number, free = numbers[c, z, y, x], 0
        for first in range(0, int64(bins.widths[c, number]), 32):
            count = min(32, int64(bins.widths[c, number]) - first)
            while held < count:
                waiting |= (int64(packed[size]) if size < packed.size else 0) << held
                size, held = size + 1, held + 8
            free |= (waiting & ((1 << count) - 1)) << first
            waiting, held = waiting >> count, held - count
        bits[c, z, y, x] = bins.patterns[c, number] | uint64(free << zeros)
    return size
