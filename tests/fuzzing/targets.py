"""What is fuzzed. A target has `seeds`, `mutant(random)` and `read(data)`, and may use the folder that it is given."""

import contextlib
import itertools
import json
import math
import tomllib
import zlib

import numpy as np
from fuzzing.bricks import MOST_DECODED, SEEDS, BrickTarget, CodecTarget, with_checksum
from fuzzing.mutations import change_bytes, change_text, change_value, other_size

import voxkit
from voxkit.codecs.brick import DTYPES, Brick
from voxkit.codecs.registry import CODECS
from voxkit.core.metadata import Channel, Metadata
from voxkit.entropy.fields import FieldWriter
from voxkit.rendering.scene.scene import frame_count
from voxkit.store import zarr_documents
from voxkit.store.container import Description, Level


def _seed(name):
    data = (SEEDS / f"{name}.vxb").read_bytes()
    return data, Brick.from_bytes(data)


def blob(numbers, bricks):
    """`numbers` are the version, the axes, the dtype, the shape and the brick shape; `bricks` bytes and checksums."""
    fields = FieldWriter()
    fields.varint(*numbers)
    for data, checksum in bricks:
        fields.varint(len(data))
        fields.raw(checksum.to_bytes(4, "little"))
    return with_checksum(b"VXK" + bytes(fields.data)) + b"".join(data for data, _ in bricks)


class BlobTarget:
    def __init__(self, _):
        self._parts = []
        for name, axis in itertools.product(("rice.1", "wavelet.0", "fractal.0"), range(5)):
            data, brick = _seed(name)
            shape = [size * (3 if number == axis else 1) for number, size in enumerate(brick.grid.shape)]
            numbers = [1, 31, DTYPES.index(brick.grid.dtype), *shape, *brick.grid.shape]
            self._parts.append((numbers, [(data, brick.checksum)] * 3))
        self.seeds = [blob(*parts) for parts in self._parts]

    def mutant(self, random):
        numbers, bricks = (part[:] for part in random.choice(self._parts))
        for at in random.sample(range(len(numbers)), random.choice([0, 1, 1, 2, 3])):
            numbers[at] = other_size(random, numbers[at])
            if 3 <= at < 8 and random.random() < 0.5:
                numbers[at + 5] = numbers[at]
        data = blob(numbers, bricks * (0 not in numbers[3:8]))
        return change_bytes(random, data) if random.random() < 0.2 else data

    def read(self, data):
        shape, way = voxkit.decode(data, workers=1).shape, zlib.crc32(data) % 6
        views = [{"reduce": 2}, {"reduce": 8}, {"bpv": 6}, {"zoom": 2}, {"zoom": 0.7}, {"deblock": True}]
        with contextlib.suppress(voxkit.VoxkitError):  # not every codec has every view
            assert voxkit.decode(data, workers=1, **views[way]).ndim == len(shape)


def _look_at(path):
    """Use all that an opened volume says of itself, and read it, or its corner if it is large."""
    with voxkit.open(path) as volume:
        steps = [*volume.spacing.values(), volume.affine]
        assert all(np.isfinite(np.asarray(step, float)).all() for step in steps if step is not None)
        assert all(np.asarray(part, float).size for part in (volume.slope, volume.intercept, volume.positions))
        assert all(isinstance(text, str) for text in [*volume.units.values(), *(c.name for c in volume.channels)])
        small = math.prod(volume.shape) <= MOST_DECODED
        assert np.asarray(volume).shape == volume.shape if small else volume[(slice(1),) * volume.ndim].size == 1


class DescriptionTarget:
    """The JSON of a store. HDF5 stores hold the same."""

    def __init__(self, folder):
        data, brick = _seed("rice.1")
        shape, self._root = brick.grid.shape, folder / "store.ome.zarr"
        level = Level(shape, shape, np.full((1,) * 5, brick.checksum, np.uint32))
        channels, rows = (Channel("a", (1.0, 0.0, 0.5)), Channel(), Channel("c")), [[1.0, 2.0, 3.0]] * shape[2]
        meta = Metadata({"z": 2.0}, {"z": "meter"}, np.eye(4).tolist(), channels, True, 2.0, 1.0, None, rows, {"a": {}})
        lossy = {"peak": 255, "rms": 1.5, "largest": 4}
        coding = {"codec": "auto", "variant": ["haar"], "progressive": True, "lossy": lossy, "noise": [[1.0, 2.0]]}
        files = zarr_documents.documents(Description("czyx", brick.grid.dtype, (level,), meta, coding))
        for name, content in (files | {"0/c/0/0/0/0": data}).items():
            (self._root / name).parent.mkdir(parents=True, exist_ok=True)
            (self._root / name).write_bytes(content)
        self._group, self._array = (json.loads(files[name]) for name in ("zarr.json", "0/zarr.json"))
        own = self._group["attributes"]["voxkit"]
        self.descriptions = [own, own | {"metadata": {"slice_scaling": [[2.0, 1.0]] * shape[2]}}]
        self.seeds = [self.sealed(own) for own in self.descriptions]

    def sealed(self, own):
        ome = self._group["attributes"]["ome"]
        own = own | {"checksum": zarr_documents.checksum_of(ome, own, [self._array])}
        return json.dumps(self._group | {"attributes": {"ome": ome, "voxkit": own}}).encode()

    def mutant(self, random):
        if random.random() < 0.1:
            return change_text(random, random.choice(self.seeds))
        return self.sealed(change_value(random, random.choice(self.descriptions)))

    def read(self, data):
        from voxkit.api.open import opened
        from voxkit.cli.commands.info import _lines

        (self._root / "zarr.json").write_bytes(data)
        if zlib.crc32(data) % 4 == 0:
            with opened(self._root, lenient=True):  # as verify and salvage do
                pass
        _look_at(self._root)
        _lines(voxkit.info(voxkit.open(self._root)))


class _TextTarget:
    def __init__(self, folder):
        self.folder = folder

    def mutant(self, random):
        return change_text(random, random.choice(self.seeds))


_HEADER = b"""ObjectType = Image
NDims = 3
DimSize = 3 2 2
ElementType = MET_USHORT
ElementNumberOfChannels = 1
ElementByteOrderMSB = False
ElementSpacing = 0.5 0.5 2
Offset = 1 2 3
TransformMatrix = 1 0 0 0 1 0 0 0 1
DistanceUnits = mm
ElementToIntensityFunctionSlope = 2
ElementToIntensityFunctionOffset = 1
"""


class MetaImageTarget(_TextTarget):
    seeds = (
        _HEADER + b"ElementDataFile = LOCAL\n" + bytes(24),
        _HEADER + b"CompressedData = True\nElementDataFile = LOCAL\n" + zlib.compress(bytes(24)),
        _HEADER + b"HeaderSize = -1\nElementDataFile = part0\n",
        _HEADER + b"HeaderSize = 4\nElementDataFile = part%d 0 1 1\n",
        _HEADER + b"ElementDataFile = LIST 2D\npart0\npart1\n",
    )

    def __init__(self, folder):
        super().__init__(folder)
        for name in ("part0", "part1"):
            (folder / name).write_bytes(bytes(range(30)))

    def read(self, data):
        (path := self.folder / "volume.mha").write_bytes(data)
        _look_at(path)


_SCENE = """size = [320, 240]
fps = 12
frames = 30
orbit = 10
camera = { position = [1, 2, 3], target = [0, 0, 0], up = "-y", fov = 40, orthographic = true }

[look]
mode = "maximum"
color = ["orange", "hsv(200,0.6,1)", [1, 0, 0.5]]
range = [0, 100]
channels = [0, 1]
background = "#101018"
supersample = 2
crop = [[0, 4], [0, 5], [1, 6]]

[[keyframes]]
frame = 0
easing = "in"
camera = { azimuth = 0, elevation = 10, zoom = 2 }
look = { cut = [[56, 28, 28], "z"], transfer = [[0, 0, 0, 0, 0], [9, 1, 1, 1, 1]], time = 1 }

[[keyframes]]
frame = 15
look = { cut = [[28, 28, 28], [1, 0, 0]], opacity = [1, 2], threshold = 5, color = "red" }
"""


class SceneTarget(_TextTarget):
    _tables = tomllib.loads(_SCENE)
    seeds = (_SCENE.encode(), json.dumps(_tables).encode(), b'play = true\nlook = { colormap = "viridis", level = 1 }')

    def mutant(self, random):
        if random.random() < 0.5:
            return super().mutant(random)
        return json.dumps(change_value(random, self._tables)).encode()

    def read(self, data):
        from voxkit.rendering.scene.scene import MOST_FRAMES
        from voxkit.rendering.scene.scene_file import read_scene

        (path := self.folder / "scene.toml").write_bytes(data)
        assert 1 <= frame_count(read_scene(path), 5) <= MOST_FRAMES


_SHIFTS = 'slice,file,dy,dx,angle,confidence,flagged\n0,"a,b",0,0,0,,0\n1,c,-1.25,2e1,0.5,0.9,1\n2,d,3,4,,1,no\n'


class ShiftsTarget(_TextTarget):
    seeds = (_SHIFTS.encode(), _SHIFTS.encode("utf-16"), b"title\r\nDY (px);dx\r\n0;0\r\n# note\r\n1,5;2\r\n-3;4\r\n")

    def read(self, data):
        from voxkit.registration.shift_file import parse_shifts

        table = parse_shifts(data, 3, "shifts.csv")
        assert table.shifts.shape == (3, 2)
        assert np.isfinite([*table.shifts.ravel(), *table.angles]).all()


TARGETS = {name: lambda _, name=name: CodecTarget(name) for name, entry in CODECS.items() if entry.number}
TARGETS |= {"brick": lambda _: BrickTarget(), "blob": BlobTarget, "description": DescriptionTarget}
TARGETS |= {"metaimage": MetaImageTarget, "scene": SceneTarget, "shifts": ShiftsTarget}
