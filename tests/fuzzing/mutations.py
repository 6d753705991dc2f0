"""Small random changes to bytes, text, JSON values and voxkit's header fields."""

import copy
import re
from typing import NamedTuple
from unittest import mock

from voxkit.entropy.fields import FieldReader, FieldWriter

_SIZES = [0, 1, 2, 3, 4, 5, 7, 8, 9, 16, 17, 31, 32, 33, 64, 65, 255, 256]
_SIZES += [2**power + step for power in (12, 15, 16, 24, 27, 31, 32, 40, 62, 63, 64) for step in (-1, 0)]
_WORDS = [*map(str, _SIZES), "-1", "-2", "0.5", "1e308", "1e999", "1e-320", "nan", "inf", "9" * 5000, "", '"', "\0"]
_WORDS += ["True", "true", "LIST", "LOCAL", "%d 0 99999999999 1", "%d 1 1 0", "[]", "{}", "[" * 2000, "1979-05-27", "²"]
_WORDS += ["\n", "\r", ",", ";", "1" * 30000 + "x", " " * 30000 + "x", "x" * 300, "\ud800"]
_VALUES = [*_SIZES, -1, -(2**63), 10**400, 0.5, 1e308, 1e-320, float("nan"), float("inf"), None, True, False]
_VALUES += ["", "x", "zz", "\ud800", "\0", "#12", "hsv(1,2)", [], [[]], [0], [1, 1], [[1, 2], [3]], ["x"], {}, {"x": 1}]
_TOKEN = re.compile(rb"[\w.+#-]+|\W")


def other_size(random, size):
    return random.choice([max(0, size + random.randint(-3, 3)), random.randint(1, 40), random.choice(_SIZES)])


def change_bytes(random, data):
    data = bytearray(data)
    for _ in range(random.choice([1, 1, 1, 2, 4])):
        at, length = int(len(data) * random.random() ** random.choice([1, 3])), random.choice([1, 1, 2, 4, 16, 200])
        filling = random.choice([random.randbytes(length), bytes(length), b"\xff" * length])
        match random.randrange(9):
            case 0 | 1 | 2 if data:
                data[at] ^= 1 << random.randrange(8)
            case 3 | 4 | 5:
                data[at : at + length] = filling[: len(data) - at]
            case 6:
                del data[at : random.choice([at + length, None])]
            case _:
                data[at:at] = filling
    return bytes(data)


def change_text(random, data):
    if random.random() < 0.15:
        return change_bytes(random, data)
    for _ in range(random.choice([1, 1, 2, 3])):
        by_line = random.random() < 0.25
        parts = (data.splitlines(keepends=True) if by_line else _TOKEN.findall(data)) or [b""]
        word = random.choice(_WORDS).encode(errors="surrogatepass")
        parts[random.randrange(len(parts))] = random.choice([b"" if by_line else word, random.choice(parts)])
        data = b"".join(parts)
    return data


def _places(value):
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from _places(value[key])


def change_value(random, value):
    """Of nested lists and dictionaries: drop an item, or put something else in its place."""
    value = copy.deepcopy(value)
    for _ in range(random.choice([1, 1, 2])):
        (holder, key), (other, other_key) = random.choices(list(_places(value)), k=2)
        holder[key] = copy.deepcopy(random.choice([other[other_key], [holder[key]], *random.choices(_VALUES, k=4)]))
        if random.random() < 0.1:
            del holder[key]
    return value


class Field(NamedTuple):
    start: int
    stop: int
    value: int | list[int]
    limit: int


def find_fields(data, read):
    """The varints and lists that `read` takes from `data`. A flipped bit would mostly just derail those after it."""
    found = []

    def noting(method):
        def call(reader, *limits):
            start, value, whole = reader.position, method(reader, *limits), bytes(reader._data)
            if data.endswith(whole):
                offset, plain = len(data) - len(whole), value if isinstance(value, int) else value.tolist()
                found.append(Field(offset + start, offset + reader.position, plain, limits[-1] if limits else 255))
            return value

        return call

    with mock.patch.multiple(FieldReader, varint=noting(FieldReader.varint), unsigned=noting(FieldReader.unsigned)):
        read()
    return [field for field in found if field.value != []]


def change_fields(random, data, fields):
    """Mostly to values that the reader still accepts."""
    for field in sorted(set(random.choices(range(len(fields)), k=random.choice([1, 1, 2, 3]))), reverse=True):
        start, stop, value, limit = fields[field]
        choices = [0, 1, limit, max(0, limit - 1), random.randint(0, limit), random.randint(0, min(limit, 40))]
        writer = FieldWriter()
        if isinstance(value, int):
            writer.varint(random.choice([*choices, other_size(random, value)]))
        else:
            share, place = random.choice([0, 0, 0.2, 1]), random.randrange(len(value))
            changed = [random.choice(choices) if random.random() < share else number for number in value]
            changed[place] = random.choice(choices)
            writer.unsigned(changed)
        data = data[:start] + bytes(writer.data) + data[stop:]
    return data
