"""A codec, and the options that it is asked to code with.

Its module is imported when it is first used, and has two functions, whose types are in `codecs.interface`:

    encode(cubes, grid, options) -> Coded
    make_decoder(model, grid) -> Decoder

`cubes` is (cube, channel, z, y, x), C-contiguous. Cubes at a brick's edge are filled up by repeating their last
voxels; `grid.extents` has their true sizes. A decoder must be safe on any bytes, raising `DamageError` if it notices.
"""

import dataclasses
import importlib
from typing import Any

RATES, ERROR_BOUNDS = ("bpv", "ratio"), ("max_error", "noise_error")
LOSSY_OPTIONS = (*RATES, "psnr", *ERROR_BOUNDS)


@dataclasses.dataclass(frozen=True)
class Codec:
    name: str
    number: int | None  # stored in its bricks, and never reused; None for one that writes no brick under its own name
    module: str  # below `voxkit.codecs`
    summary: str = ""  # for `--help`; users cannot ask for a codec that has none
    targets: tuple[str, ...] = ERROR_BOUNDS  # the lossy options that it takes; rounding bounds any lossless codec
    variants: tuple[str, ...] = ()  # the words that it knows in `CodingOptions.variant`
    lossless: bool = True  # it can be used without a lossy option
    slices: int = 0  # if not 0, each of its "cubes" is this many whole slices of a brick
    embedded: bool = False  # any prefix of a payload decodes
    progressive: bool = False  # its bricks are those of `codecs.progressive`, whose decoder also takes their ranges
    wrapper: bool = False  # each adds to such a brick, which its decoder's `unwrapped` gives
    reducible: bool = False  # its decoder gives a half, a quarter or an eighth of the resolution for less work
    zoomable: bool = False  # its slices are defined at any resolution
    portable: bool = False  # it writes standard Zarr or HDF5 chunks in place of bricks

    @property
    def bounded(self) -> bool:
        return "max_error" in self.targets

    @property
    def truncatable(self) -> bool:
        """A stored brick can be cut to a lower rate without being encoded again."""
        return self.progressive or self.embedded

    @property
    def exact(self) -> bool:
        """It keeps the voxels of every dtype as they are given."""
        return self.lossless and not (self.progressive or self.slices or self.portable)

    def encode(self, cubes: Any, grid: Any, options: "CodingOptions") -> Any:
        return self._load().encode(cubes, grid, options)

    def make_decoder(self, model: memoryview, grid: Any, *ranges: Any) -> Any:
        return self._load().make_decoder(model, grid, *ranges)

    def _load(self) -> Any:
        return importlib.import_module(f"voxkit.codecs.{self.module}")


AUTO = Codec("auto", None, "auto", "picks the best for each brick", LOSSY_OPTIONS)


@dataclasses.dataclass(frozen=True)
class CodingOptions:
    """The user's choices. `codecs.options.make_options` checks them."""

    codec: Codec = AUTO
    effort: str = "default"
    cube: int = 32
    bpv: float | None = None  # as a codec sees it: the most bits of `Coded.size` for each true voxel of the brick
    variant: tuple[str, ...] = ()
    color: str = "auto"  # the transform across RGB channels
    ratio: float | None = None
    psnr: float | None = None
    max_error: float | None = None
    noise_error: float | None = None
    camera: tuple[float, ...] | None = None  # gain, offset and read noise, in place of a fit to the voxels

    @property
    def lossy(self) -> bool:
        return any(getattr(self, name) is not None for name in LOSSY_OPTIONS)

    @property
    def reversible(self) -> bool:
        """It asks for the integer wavelet."""
        return "cdf53" in self.codec.variants and ("cdf53" in self.variant or not self.lossy)

    def without_loss(self) -> "CodingOptions":
        return CodingOptions(self.codec if self.codec.exact else AUTO, self.effort, self.cube)

    def to_json(self) -> dict[str, Any]:
        """Codec, effort and cube, and whatever else was chosen."""
        plain = {"codec": self.codec.name, "variant": list(self.variant), "color": self.color.removeprefix("auto")}
        fields = vars(self) | plain | {"camera": list(self.camera or ())}
        return {name: value for name, value in fields.items() if value not in (None, [], "")}
