"""docs/format/subband.md is enough to write a decoder from. This one shares only the field types with the codec."""

import collections
import functools
import itertools
import math
import struct

import numpy as np
import pytest
from samples import blobs

from voxkit.codecs.brick import Brick
from voxkit.codecs.options import make_options
from voxkit.codecs.progressive import bases, mode_decision
from voxkit.codecs.subband.cutting import cut_brick
from voxkit.codecs.subband.encoder import transform_brick
from voxkit.entropy.fields import FieldReader
from voxkit.transforms.separable import SIZE, apply_stages, as_cube

f32 = np.float32
STRIDES = (1104, 32, 1)


def power(k):
    r = math.sqrt(math.sqrt(2))
    return [1, r, math.sqrt(2), r * math.sqrt(2)][k % 4] * 2.0 ** (k // 4)


@functools.cache
def chance(odds):
    return min(max(round(65536 / (1 + power(int(np.clip(odds, -64, 64))))), 1), 65535)


def indices_of(token):
    bits = max(token // 2 - 2, 0) * (token >= 8)
    return (2 + token % 2 << bits if bits else token), bits


@functools.cache
def ends(scale, shape, q):
    scale, shape, parts = int(np.clip(scale, 0, 127)), int(np.clip(shape, 0, 5)), []
    for first, bits in map(indices_of, range(1, 64)):
        x = (first + (2**bits - 1) / 2 - q / 2) / power(scale - 8)
        density = 1 / (1 + x * x / (2 ** (shape + 1) - 1))
        for _ in range(shape):
            density *= density
        parts.append(density * 2**bits)
    sums = list(itertools.accumulate(parts))
    return [0, *(math.floor(own / sums[-1] * 65473) + token for token, own in enumerate(sums, 1))]


def class_of(number):
    return min((int(f32(number).view(np.int32)) >> 21) - 472, 127)


class Stream:
    def __init__(self, data):
        self.bytes = itertools.chain(data, itertools.repeat(0))
        self.range, self.code = 1 << 56, int.from_bytes(bytes(itertools.islice(self.bytes, 7)), "big")

    def take(self, start, width):
        self.code, self.range = self.code - start, width
        if width < 1 << 32:
            self.range <<= 24
            self.code = self.code << 24 | int.from_bytes(bytes(itertools.islice(self.bytes, 3)), "big")

    def split(self, bound):
        upper = self.code >= bound
        self.take(*((bound, self.range - bound) if upper else (0, bound)))
        return upper

    def bit(self, chance):
        return self.split((self.range >> 16) * chance)

    def index(self, ends, plus):
        u = self.range >> 16
        token = next((t for t in range(1, 63) if self.code < u * ends[t]), 63)
        self.code, self.range = self.code - u * ends[token - 1], u * (ends[token] - ends[token - 1])
        sign, (index, bits) = 1 - 2 * self.split((self.range >> 6) * plus), indices_of(token)
        while bits:
            bits -= (count := min(bits, 16))
            part = self.code // (width := self.range >> count)
            self.take(part * width, width)
            index += part << bits
        return index, sign


class Axis:
    def __init__(self, n, kind, depth):
        self.kind, self.k = kind, -(-n // 2**depth) if kind == 2 else 1
        self.near, self.far = min(self.k, 4), min(max(self.k, 2), 4)
        halvings = {level: 3 - level if kind == 2 else min(3 - level, depth) for level in range(-1, 4)}
        self.reach = {level: min(n, self.k * math.ceil(math.ceil(n / self.k) / 2**r)) for level, r in halvings.items()}

    def parent(self, level, i):
        if not level:
            return i
        m = self.reach[level - 1]
        if self.kind == 2:
            return min(i // self.k // 2 * self.k + i % self.k, m - 1)
        if self.reach[level - 2] == m:
            return min(i - m * (i >= m), m - 1)
        return min(i if self.reach[level] == m or (self.kind == 1 and i < m) else i // 2, m - 1)


class UnitDecoder:
    def __init__(self, brick):
        fields, self.model = FieldReader(brick.model), brick.decoder.model
        fields.string()
        doublings, self.trellis = divmod(fields.varint(), 2)
        (self.step,) = struct.unpack("<f", fields.raw(4))
        self.centres = np.frombuffer(fields.raw(7 * (doublings + 1)), np.int8).reshape(-1, 7)
        kinds, mode = sorted({mode[2].kind == 2 for mode in self.model.palette}), self.model.modes[0, 0]
        roots = fields.signed(40 * len(kinds), 255).reshape(-1, 4, 10) + np.array([6, 3, 6, 3, 3, 4, 3, 2, 7, 3])
        self.mode = self.model.palette[mode]
        self.weights = f32((roots[kinds.index(self.mode[2].kind == 2)] / 16) ** 2)
        self.leans = fields.signed(6 * len(self.model.palette), 30).reshape(-1, 3, 2)[mode].tolist()
        i = np.arange(128)
        usual = [
            *[i - 36, np.maximum(i - 28, 4), i * 0 + 2] * (1 + self.trellis),
            i[:36] - 36,
            np.array([0] * 8 + [-4, 2, 6, 16, 4] * 2),
        ]
        firsts, counts = fields.unsigned(2 * len(usual), 128).reshape(2, -1)
        changes = np.split(fields.signed(counts.sum(), 256), counts.cumsum()[:-1])
        self.tables = [
            table + np.pad(own, (first, table.size - first - own.size)).cumsum()
            for table, first, own in zip(usual, firsts, changes, strict=True)
        ]
        self.axes = [Axis(n, *axis) for n, axis in zip(brick.grid.cube, self.mode, strict=True)]
        self.stream, self.values = Stream(bytes(brick.payloads(np.array([0]))[0])), collections.defaultdict(f32)

    def size(self, place):
        """The parents lie in `values` too, half a place on."""
        return abs(self.values[place])

    def make_parents(self, level):
        self.values = collections.defaultdict(f32, {at: own for at, own in self.values.items() if at % 1 == 0})
        if not level:
            self.values |= {x + 0.5: f32(8) for x in range(16)}
            return
        (along_z, along_y, along_x), size = self.axes, self.size
        height = along_y.reach[level - 1]
        for z, y, x in np.ndindex(along_z.reach[level - 1], height, 32):
            a = 1104 * z + 32 * y + along_x.parent(level, x)
            up, down = (32 * along_y.near * (0 <= y + way * along_y.near < height) for way in (-1, 1))
            around = (size(a - along_x.near) + size(a + along_x.near)) + (size(a - up) + size(a + down))
            self.values[1104 * z + 32 * y + x + 0.5] = (2 * size(a) + around) / 16

    def expected(self, level, spans, siblings, z, y, x):
        (along_z, along_y, along_x), size, w = self.axes, self.size, self.weights[level]
        deep, down = (i - span[0] * (axis.kind != 2) for i, span, axis in zip((z, y), spans, self.axes, strict=False))
        at, u = 1104 * z + 32 * y + x, 1104 * along_z.parent(level, z) + 32 * along_y.parent(level, y) + x + 0.5
        n = at - 32 if down else at - 1104 if deep else u
        b = at - 1104 if deep else n
        n1, n2 = (at - 32 * step if down >= step else n for step in (along_y.near, along_y.far))
        b1 = at - 1104 * along_z.near if deep >= along_z.near else b
        c, s = b1 + 32 * along_y.near * (deep >= along_z.near and y + along_y.near in spans[1]), along_x.near
        f3, f4 = size(n1 - s) + size(n1 + s), (size(b1 - s) + size(b1 + s)) + size(c)
        f6 = size(at - siblings[0]) + size(at - siblings[1]) if siblings else 2 * size(u)
        lane = x - spans[2][0]
        north = (w[8] * (lane == 0) + w[9] * (lane < along_x.far)) + w[0]
        first = (size(n2) * w[1] + size(b) * w[2]) + (f4 * w[4] + size(u) * w[5])
        return (first + (f6 * w[6] + (w[7] / 16 + 2**-9))) + (size(n) * north + f3 * w[3])

    def read_row(self, level, spans, highs, siblings, states, z, y):
        e, width, w = np.zeros(32, f32), len(spans[2]), self.weights[level]
        e[:width] = [self.expected(level, spans, siblings, z, y, x) for x in spans[2]]
        sums, indices, first = e[:16], np.zeros(16, int), -1
        while sums.size > 1:
            sums = sums[: sums.size // 2] + sums[sums.size // 2 :]
        if (total := sums[0]) < 1:
            if not self.stream.bit(chance(self.tables[-2][class_of(total)])):
                return indices
            for first in range(width):
                total = max(total - e[first], f32(0))
                if first == width - 1 or self.stream.bit(min(int(total / (total + e[first]) * 65536) + 1, 65535)):
                    break
        for lane in range(max(first, 0), width):
            q, place = states[lane] % 2, (z, y, spans[2][lane])
            odds, scale, shape = (table[class_of(e[lane])] for table in self.tables[3 * q : 3 * q + 3])
            if lane == first or self.stream.bit(chance(odds)):
                at, plus = int(np.dot(place, STRIDES)), 32
                for i, span, stride, lean, high in zip(place, spans, STRIDES, self.leans, highs, strict=True):
                    plus += lean[high] * int(np.sign(self.values[at - stride])) * (i > span[0])
                indices[lane], sign = self.stream.index(ends(scale, shape, q), min(max(plus, 2), 62))
                self.values[at] = sign * (size := f32(indices[lane] - q / 2))
                e[lane + 1] += size * w[8]
                e[lane + self.axes[2].far] += size * w[9]
        return indices

    def coefficients(self):
        alive = True
        for level in range(4):
            self.make_parents(level)
            starts = []
            for highs in list(itertools.product((0, 1), repeat=3))[1:] if level else [(0, 0, 0)]:
                corners = [(axis.reach[level - 1] if level else axis.reach[0], axis.reach[level]) for axis in self.axes]
                spans = [range(*both) if high else range(both[0]) for both, high in zip(corners, highs, strict=True)]
                if not all(spans):
                    continue
                start, states = int(np.dot([span[0] for span in spans], STRIDES)), np.zeros(16, int)
                siblings = [start - other for other in starts[::-1][:2] * 2]
                starts.append(start)
                alive = self.stream.bit(chance(self.tables[-1][2 * level + alive]))
                used = 4
                for z in spans[0] if alive else ():
                    flagged = level >= 2 and len(spans[0]) > 1
                    coded, used = not flagged or self.stream.bit(chance(self.tables[-1][5 * level - 2 + used])), 0
                    for y in spans[1]:
                        indices = self.read_row(level, spans, highs, siblings, states, z, y) if coded else 0 * states
                        states = (states >> 1 ^ 5 * (states % 2) ^ 2 * (indices % 2)) * self.trellis
                        used = min(used + indices.any(), 3)
        doublings, notch = divmod(self.model.planes[0, 0] - 1, 8)
        flat, step = np.zeros(SIZE, f32), f32(self.step * (8 + notch) / 8 * 2**doublings)
        for at, value in self.values.items():
            if value and at % 1 == 0:
                centre = f32(self.centres[doublings, int(2 * min(abs(value), 3.5)) - 1] / 256)
                flat[at] = np.sign(value) * (abs(value) + centre) * step
        return flat


@pytest.mark.parametrize(
    ("shape", "mode", "effort", "rate"),
    [
        ((9, 11, 32), ((0, 4), (0, 4), (0, 4)), "default", 1),
        ((6, 13, 21), ((1, 1), (0, 4), (0, 4)), "max", 2),
        ((12, 7, 9), ((1, 4), (0, 3), (0, 4)), "default", 12),
        ((3, 27, 30), ((0, 0), (2, 3), (2, 3)), "max", 1),
        ((17, 5, 19), ((2, 3), (2, 3), (2, 5)), "default", 1.5),
    ],
)
def test_a_cube_decodes_as_the_format_says(shape, mode, effort, rate, monkeypatch):
    monkeypatch.setattr(mode_decision, "_candidates", lambda _: [tuple(bases.Axis(*axis) for axis in mode)])
    voxels = blobs((1, 1, *shape)).astype(f32)
    data = transform_brick(voxels, make_options(effort=effort, bpv=1), 0).pack_within(150 + int(rate * voxels.size / 8))
    for brick in map(Brick.from_bytes, (data, cut_brick(Brick.from_bytes(data), len(data) - voxels.size // 16))):
        decoder = UnitDecoder(brick)
        basis = bases.basis_of(shape, decoder.mode, decoder.model.family)
        flat = decoder.coefficients() / basis.weights
        assert np.count_nonzero(flat) > 30
        apply_stages(basis.synthesis(), flat, flat)
        values = as_cube(flat, shape) * np.float64(decoder.model.unit) + decoder.model.offsets(brick.ranges)[0, 0]
        np.testing.assert_array_equal(brick.voxels()[0, 0], f32(values.clip(*brick.ranges[0, 0])))
