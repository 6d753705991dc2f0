"""A plain, slow decoder of lossless bricks that follows the pages of docs/format, not the source."""

import itertools
import zlib

import numpy as np

DTYPES = ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8", "?"]
BIAS = 32768


def clamp(value, low, high):
    return max(low, min(value, high))


def wrap(value, bits=32):
    return (int(value) + (1 << bits - 1)) % (1 << bits) - (1 << bits - 1)


def lg(value, bits):
    top = value.bit_length() - 1
    return (top << bits) + ((value << bits >> top) - (1 << bits))


def unzigzag(number):
    return number // 2 if number % 2 == 0 else -(number + 1) // 2


def taps_of(pairs):
    return [(c, z, y, x + step) for c, z, y, x in pairs for step in (0, 1)]


class Bits:
    """From each byte's lowest bit up."""

    def __init__(self, data):
        self.number, self.used = int.from_bytes(data, "little"), 0

    def take(self, count):
        self.used += count
        return self.number >> (self.used - count) & ((1 << count) - 1)

    def unary(self):
        return next(zeros for zeros in range(1 << 16) if self.take(1))


class Fields:
    def __init__(self, data):
        self.rest = bytes(data)

    def raw(self, count):
        taken, self.rest = self.rest[:count], self.rest[count:]
        return taken

    def varint(self):
        byte = self.raw(1)[0]
        return byte if byte < 128 else byte - 128 + 128 * self.varint()

    def string(self):
        return self.raw(self.varint())

    def unsigned(self, count):
        text, at, recent, numbers = "".join(f"{byte:08b}" for byte in self.rest), 0, 0, []
        for _ in range(count):
            order, first = (recent >> 3).bit_length(), text.index("1", at)
            at = first + order + 1 + first - at
            numbers.append(int(text[first:at], 2) - 2**order)
            recent += numbers[-1] - ((recent + 3) >> 2)
        self.raw(-(-at // 8))
        return numbers

    def signed(self, count):
        return [unzigzag(number) for number in self.unsigned(count)]

    def bitmap(self, count):
        bits = Bits(self.rest)
        common, sizes = [bits.take(1) for _ in range(bits.take(4))], [count]
        for _ in common:
            sizes.append(-(-sizes[-1] // 4))
        level = [bits.take(1) for _ in range(sizes[-1])]
        for size, usual in zip(sizes[-2::-1], common[::-1], strict=True):
            level = [bits.take(1) if level[i >> 2] else usual for i in range(size)]
        self.raw(-(-bits.used // 8))
        return level


def decode_brick(data):
    length = int.from_bytes(data[4:8], "little")
    assert data[:4] == b"VXB\1"
    assert zlib.crc32(data[: 8 + length]).to_bytes(4, "little") == data[8 + length : 12 + length]
    head, rest = Fields(data[8 : 8 + length]), Fields(data[12 + length :])
    codec, dtype = head.varint(), np.dtype(DTYPES[head.varint()])
    out, cube, model = (
        np.zeros([head.varint() for _ in range(5)], dtype),
        [head.varint() for _ in range(3)],
        head.string(),
    )
    corners = itertools.product(
        range(len(out)), *(range(0, n, edge) for n, edge in zip(out.shape[2:], cube, strict=True))
    )
    cubes = [out[t, :, z : z + cube[0], y : y + cube[1], x : x + cube[2]] for t, z, y, x in corners]
    payloads = [rest.raw(size) for size in head.unsigned(len(cubes))]
    assert all(zlib.crc32(payload).to_bytes(4, "little") == head.raw(4) for payload in payloads if payload)
    decode_cubes(codec, Fields(model), payloads, cubes)
    return out


def decode_cubes(codec, model, payloads, cubes):
    if codec == 3:
        return binned(model, payloads, cubes)
    varied, channels, alphabets = Fields(model.string()).bitmap(len(cubes)), len(cubes[0]), []
    steps = iter(model.signed(varied.count(0) * channels))
    for channel in range(channels):
        value = 0
        for cube in (cube for cube, flag in zip(cubes, varied, strict=True) if not flag):
            cube[channel] = value = value + next(steps)
    for _ in range(channels * any(varied)):
        least, span = model.varint() + np.iinfo(cubes[0].dtype).min, model.varint()
        alphabets.append(least + np.flatnonzero(Fields(model.string()).bitmap(span + 1)))
    decode = {1: predict, 2: bwt, 32: rice}[codec](model, [len(a) - 1 for a in alphabets]) if any(varied) else None
    for cube, payload in itertools.compress(zip(cubes, payloads, strict=True), varied):
        for channel, symbols in enumerate(decode(payload, cube.shape)):
            cube[channel] = alphabets[channel][symbols]


def binned(model, payloads, cubes):
    whole, zeros, tables = model.varint(), model.varint(), []
    for _ in cubes[0]:
        count, rows = model.varint() + 1, zlib.decompress(model.string(), -15)
        steps = (int.from_bytes(rows[at : 8 * count : count], "little") for at in range(count))
        tables.append(list(zip(itertools.accumulate(steps), rows[8 * count :], strict=True)))
    parts, numbers = [Fields(payload) for payload in payloads], [np.zeros(cube.shape, "u2") for cube in cubes]
    has_free = any(width for table in tables for _, width in table)
    decode_cubes(model.varint(), model, [part.string() for part in parts] if has_free else payloads, numbers)
    for cube, found, part in zip(cubes, numbers, parts, strict=True):
        free, kept = Bits(part.rest), np.dtype("i4") if whole else cube.dtype
        for at in np.ndindex(cube.shape):
            pattern, width = tables[at[0]][found[at]]
            bits = (pattern | free.take(width) << zeros) % 256**kept.itemsize
            cube[at] = np.frombuffer(bits.to_bytes(kept.itemsize, "little"), kept)[0]


def neighbour(layer, origins, at, tap):
    c, z, y, x = (a + b for a, b in zip(at, tap, strict=True))
    z, y = max(z, 0), clamp(y, 0, layer.shape[2] - 1)
    if x >= 0:
        return int(layer[c, z, y, min(x, layer.shape[3] - 1)])
    return int(layer[c, z, y - 1, 0] if y else layer[c, z - 1, 0, 0] if z else origins[c])


def usable(tap, place):
    return not ((tap[1] < 0 and place < 2) or (tap[:2] == (0, 0) and tap[2] < 0 and place % 2 == 0))


CANDIDATES = [
    (*row, x)
    for row, starts in {
        **{(0, 0, -1): (-1, 1, -3, 3), (0, 0, -2): (0, -2, 2), (0, 0, -3): (-1, 1), (0, -1, 0): (0, -2, 2)},
        **{(0, -1, -1): (-1, 1, -3), (0, -1, 1): (-1, 1, -3), (0, -1, -2): (0, -2), (0, -1, 2): (0, -2)},
        **{(0, -2, y): (-1, 1) for y in (0, -1, 1)},
        **{(-1, 0, 0): (-1, 1, -3), (-1, 0, -1): (-1, 1), (-1, 0, 1): (-1, 1), (-1, 0, -2): (0,), (-1, 0, 2): (0,)},
        **{(-1, -1, 0): (0,), (-2, 0, 0): (-1, 1), (-2, 0, -1): (-1, 1), (-2, 0, 1): (-1,), (-2, -1, 0): (0,)},
        **{(-3, 0, 0): (-1,), (-3, 0, -1): (-1,)},
    }.items()
    for x in starts
]
ERRORS = [(0, -1, -1), (-1, 0, 0), (0, -1, 1), (-1, 1, -1), (0, -2, 0), (-1, -1, -1), (-1, 0, -2), (0, -2, -2)]
ERRORS += [(-1, 1, 1), (-2, 0, 0), (0, -3, -1), (-1, -1, 1)]
SEEN = [(0, -1, -1), (0, -1, 1), (0, -2, 0), (-1, 0, 0), (-1, 0, -2), (-1, -1, -1), (-1, 1, -1), (-1, 1, 1)]
SEEN += [(-1, -1, 1), (0, -2, -2), (-2, 0, -1)]
WEST = (0, 0, 0, -2)


def own(pairs):
    return [(0, *pair) for pair in pairs]


class Channel:
    def __init__(self, model, number, top):
        self.top, self.background, self.flat = top, model.varint() - 1, model.varint()
        self.thresholds, used = list(itertools.accumulate(model.varint() for _ in range(3))), model.varint()
        self.taps = taps_of([*[pair for i, pair in enumerate(CANDIDATES) if used >> i & 1][::-1], WEST])
        self.error_taps = taps_of([WEST, *own(ERRORS[: model.varint()]), *[(-1, 0, 0, 0)][:number]])
        sets = [(0, 1, 4)[model.varint()] for _ in range(4)]
        self.weights = self._weights(model, sets, [None, *self.taps])
        self.spreads = self._weights(model, sets, [None] * 3 + self.error_taps)
        shapes = [(32, 49), (16, 33), (2, 17)] * model.varint()
        self.layers = [np.reshape(model.signed(units * size), (units, size)) for units, size in shapes]
        lengths = model.unsigned(231)
        steps, self.slots = iter(model.signed(sum(lengths))), []
        for length in lengths:
            roots = []
            for token in range(length):
                roots.append(next(steps) + (roots[-2] if token >= 3 else 0))
            self.slots.append(self._slots([root * root for root in roots]))

    @staticmethod
    def _weights(model, sets, terms):
        weights = np.zeros((4, len(terms), 4), int)
        stored = [(p, t, k) for p, t, k in np.ndindex(weights.shape) if k < sets[p] and usable(terms[t] or WEST, p)]
        for places in ([at for at in stored if at[1] == 0], [at for at in stored if at[1]]):
            for at, step in zip(places, model.signed(len(places)), strict=True):
                weights[at] = step
        return weights.cumsum(axis=2).transpose(0, 2, 1).tolist()

    @staticmethod
    def _slots(weights):
        rare = [0 < 1024 * weight < 2 * sum(weights) for weight in weights]
        shared = [weight * (not flag) for weight, flag in zip(weights, rare, strict=True)]
        ends = [0, *(running * (1024 - sum(rare)) // sum(shared) for running in itertools.accumulate(shared))]
        sizes = [flag + stop - start for flag, (start, stop) in zip(rare, itertools.pairwise(ends), strict=True)]
        return [(token, size, offset) for token, size in enumerate(sizes) for offset in range(size)]

    def survey(self, value, place):
        """North, the activity, the brightness and the setting."""
        if place == 0:
            return value((0, 0, 0, -99)), 0, 0, 0
        above, before = [(0, -1), (0, -2)], [(-1, 0), (-1, 1)]
        rows = (None, above * 2, before * 2, above + before)[place]
        n, nn, p, ps = ([value((0, *row, x)) for x in (0, 1, -1)] for row in rows)
        activity = abs(n[0] - n[-1]) + abs(n[0] - n[1]) + abs(n[0] - nn[0]) + abs(p[0] - p[1]) + abs(p[0] - ps[0])
        light = np.float32(n[-1] + n[0] + p[0] + p[1] + 131072)
        brightness = int(np.int32((light.view("i4") >> 1) + (131 << 22)).view("f4"))
        setting = [n[0], n[1], p[0]].count(self.background - BIAS) or 5 * (self.flat and n[0] == p[0])
        return n[0], min(activity, 32767), brightness, setting

    def refine(self, value, error, at, width, place, setting, prediction, step):
        scale = ((4 + step % 4) << step // 4) + 3
        inverse, later = 2**24 // scale, at[0] > 0

        def near(pairs, level):
            gaps = [16 * value(tap) - level if usable(tap, place) else 0 for tap in taps_of(pairs)]
            shares = [clamp(gap, -16 * scale, 16 * scale) * inverse >> 16 for gap in gaps]
            return [clamp(share, -768, 768) + (share >> 2) for share in shares]

        def size(pairs):
            return [(min(error(t), scale) * inverse >> 14) - 256 if usable(t, place) else 0 for t in taps_of(pairs)]

        inputs = near(own(SEEN), prediction)
        if later:
            inputs += near([(-1, 0, 0, -1), (-1, 0, 0, 1), (-1, 0, -1, 0), (-1, 0, 1, 0)], 16 * value((-1, 0, 0, 0)))
        else:
            inputs += near(own([(0, -1, -3), (-1, 0, 2), (-1, 2, 0), (0, -3, -1)]), prediction)
        inputs += size([*own([(0, -1, -1), (0, -1, 1), (-1, 0, 0)]), (-1, 0, 0, -1) if later else (0, -1, 1, -1)])
        inputs += [*near([WEST], prediction), *size([WEST]), 32 * step - 512]
        inputs += [8 * max(lg((prediction >> 4) + 32769, 4) - lg(self.top + 1, 4), -128) + 256]
        inputs += [
            256 if at[3] == 0 else -256 * (at[3] == width - 1),
            128 * setting,
            256 * (not at[1]),
            256 * (not at[2]),
        ]
        for layer in self.layers:
            outputs = [wrap(total) >> 6 for total in layer @ [*inputs, 256]]
            inputs = [clamp(output, 0, 32767) for output in outputs]
        refined = prediction + ((clamp(outputs[0], -4096, 4096) * scale + 256) >> 9)
        return clamp(refined, -16 * BIAS, 16 * (self.top - BIAS)), clamp(step + ((outputs[1] + 32) >> 6), 0, 63)


def predict(model, tops):
    channels = [Channel(model, number, top) for number, top in enumerate(tops)]
    origins = [max(channel.background, 0) - BIAS for channel in channels]

    def decode(payload, shape):
        bits, (values, errors) = Bits(payload), np.zeros((2, *shape), int)
        skip, state = bits.take(3), bits.take(29)
        bits.take(skip)
        for at in np.ndindex(shape):

            def value(tap, at=at):
                return neighbour(values, origins, at, tap)

            def error(tap, at=at):
                return neighbour(errors, [0] * 4, at, tap)

            m, place = channels[at[0]], (at[2] > 0) + 2 * (at[1] > 0)
            north, activity, brightness, setting = m.survey(value, place)
            kind = sum(threshold < activity for threshold in m.thresholds)
            total = np.dot(m.weights[place][kind], [256, *(value(tap) + BIAS for tap in m.taps)]) - 2**27
            refined = prediction = clamp(wrap(total) >> 8, -16 * BIAS, 16 * (m.top - BIAS))
            terms = np.multiply(m.spreads[place][kind], [256, activity, brightness, *map(error, m.error_taps)])
            early = clamp(wrap(terms.sum() - terms[3:5].sum()), 0, 2**26 - 1)
            step = lg(clamp(wrap(early + terms[3:5].sum()) >> 8, 4, 2**18 - 1), 2) - 8
            if m.layers:
                refined, step = m.refine(value, error, at, shape[3], place, setting, prediction, step)
            expected = north if setting == 5 else m.background - BIAS
            kind = (None, 0, 0, 1, 2, None, 3)[setting + (value((0, 0, 0, -1)) == expected)]
            plain = 4 * step + (((refined + 8) >> 2) & 3) if step < 13 else step + 39
            token, frequency, offset = m.slots[plain if kind is None else 103 + 32 * kind + (step >> 1)][state & 1023]
            bucket = (token - 1) >> 1
            count, high = (((token - 1) >> 3) - 2, 4 + (bucket & 3)) if token > 32 else (0, bucket)
            residual = (high if token % 2 else -1 - high) * 2**count + bits.take(count)
            values[at] = ((refined + 8) >> 4) + residual if token else expected
            errors[at] = min(abs(16 * values[at] - prediction) >> 1, 32767)
            state = frequency * (state >> 10) + offset
            state = state if state >= 2**18 else (state << 10) + bits.take(10)
        assert (state, bits.used) == (2**18, 8 * len(payload))
        return values + BIAS

    return decode


def rice(model, tops):
    weights = []
    for channel in range(len(tops)):
        pairs = own([(0, -1, -1), (0, -1, 1), (0, -2, 0), (-1, 0, -1), (-1, -1, 0), (-1, 1, 0)])
        taps = [(0, 0, 0, -1), (0, 0, 0, 1), *taps_of(pairs + [(-1, 0, 0, -1), (-1, 0, -1, 0)] * (channel > 0))]
        stored = [
            (place, odd, tap, anchor)
            for place, odd, tap in itertools.product((1, 2, 3), (0, 1), taps)
            if (anchor := (-1, 0, 0, 0) if tap[0] else (0, -1, 0, 0) if place == 2 else (0, 0, -1, 0)) != tap
            and usable(tap, place)
            and (odd or tap[:3] != (0, 0, 0))
        ]
        weights.append(list(zip(stored, model.signed(len(stored)), strict=True)))

    def decode(payload, shape):
        values, streams = np.zeros(shape, int), Fields(payload)

        def value(at, tap):
            return neighbour(
                values, [-BIAS] * 4, at, (0, 0, 0, -1) if (tap, at[3]) == ((0, 0, 0, 1), shape[3] - 1) else tap
            )

        for c, top in enumerate(tops):
            (unary, low), orders = (Bits(streams.raw(int(n))) for n in np.frombuffer(streams.raw(4), "<u2")), [0, 0]
            for z, y, odd in np.ndindex(*shape[1:3], min(shape[3], 2)):
                orders[odd] = order = orders[odd] + unzigzag(unary.unary())
                for at in ((c, z, y, x) for x in range(odd, shape[3], 2)):
                    if place := (y > 0) + 2 * (z > 0):
                        total = 2048 + 4096 * value(at, (0, -1, 0, 0) if place == 2 else (0, 0, -1, 0))
                        total += sum(
                            w * (value(at, t) - value(at, a))
                            for (p, o, t, a), w in weights[c]
                            if (p, o) == (place, odd)
                        )
                    else:
                        total = 2048 * (1 + value(at, (0, 0, 0, -1)) + value(at, (0, 0, 0, 1))) if odd else -(2**27)
                    residual = unzigzag((unary.unary() << order) + low.take(order)) if order >= 0 else 0
                    values[at] = wrap(clamp(wrap(total) >> 12, -BIAS, top - BIAS) + residual, 16)
        return values + BIAS

    return decode


class Arithmetic:
    def __init__(self, data):
        self.bytes, self.range = itertools.chain(data[6:], itertools.repeat(0)), 2**48
        self.low = int.from_bytes(data[:6].ljust(6, b"\0"), "big")

    def pick(self, frequencies):
        ends = np.cumsum(frequencies)
        self.range //= int(ends[-1])
        symbol = int(np.searchsorted(ends, min(self.low // self.range, ends[-1] - 1), "right"))
        self.low -= self.range * int(ends[symbol] - frequencies[symbol])
        self.range *= int(frequencies[symbol])
        while self.range < 2**40:
            self.low, self.range = 256 * self.low + next(self.bytes), 256 * self.range
        return symbol

    def uniform(self, total):
        return self.pick(np.ones(total, int))

    def number(self, zeros):
        for length in itertools.count():
            bit = self.pick([zeros[length], 65536 - zeros[length]])
            zeros[length] += -(zeros[length] >> 5) if bit else (65536 - zeros[length]) >> 5
            if not bit:
                return 2**length - 1 + (self.uniform(2**length) if length else 0)


def bwt(model, _):
    choice = model.varint()

    def guess(s, z, y, x):
        if x == 0:
            return s[z, y - 1, 0] if y else s[z - 1, 0, 0] if z else 0
        if choice == 1 or y == 0:
            return s[z, y, x - 1]
        both = s[z, y, x - 1] + s[z, y - 1, x]
        return both - s[z, y - 1, x - 1] if choice == 3 else (both + s[z - 1, y, x] + 1) // 3 if z else (both + 1) >> 1

    def decode(payload, shape):
        fields, symbols = Fields(payload), np.zeros(shape, int)
        in_use = [np.flatnonzero(fields.bitmap(int.from_bytes(fields.raw(2), "little") + 1)) for _ in symbols]
        coder = Arithmetic(fields.rest)
        for channel, codes in zip(symbols, in_use, strict=True):
            row, (window, weight) = coder.uniform(channel.size), divmod(coder.uniform(28), 4)
            ranks, recent, zeros = [], [], [32768] * 32
            while len(ranks) < channel.size:
                counts = np.bincount(np.array(recent[-(256 << window) :], int), minlength=codes.size)
                recent.append(coder.pick(1 + 4**weight * counts))
                fourth = recent[-4:] == recent[-1:] * 4
                ranks += recent[-1:] * (1 + (coder.number(zeros) if fourth else 0))
            following = np.argsort(ranks, kind="stable")
            for at in np.ndindex(channel.shape):
                row = following[row]
                code = int(codes[ranks[row]])
                channel[at] = (unzigzag(code) + guess(channel, *at)) % 65536 if choice else code
        return symbols

    return decode
