"""The metadata of a volume: spacing, orientation, channels and scaling."""

import dataclasses
import sys
from typing import Any


@dataclasses.dataclass(frozen=True)
class Channel:
    """The `name` of a channel, and the `color` in which its file shows it."""

    name: str = ""
    color: tuple[float, ...] | None = None  # red, green and blue, from 0 to 1


@dataclasses.dataclass(frozen=True)
class Metadata:
    """All that travels with the voxels. Every field can be written as JSON."""

    spacing: dict[str, float] = dataclasses.field(default_factory=dict)  # by axis, where the file gives it
    units: dict[str, str] = dataclasses.field(default_factory=dict)  # by axis, as OME-Zarr names them
    affine: list[list[float]] | None = None  # 4×4, from the indices (x, y, z, 1) to right, anterior, superior
    channels: tuple[Channel, ...] = ()
    rgb: bool = False  # the channels are red, green, blue and perhaps alpha
    slope: float = 1.0  # measured value = slope × stored value + intercept
    intercept: float = 0.0
    slice_scaling: list[list[float]] | None = None  # [slope, intercept] of slice t × depth + z, where they differ
    positions: list[list[float]] | None = None  # where each z's first voxel lies, if slices are uneven or tilted
    extra: dict[str, Any] = dataclasses.field(default_factory=dict)  # marks, sidecars, and what one writer needs
    unknown: dict[str, Any] = dataclasses.field(default_factory=dict)  # keys of a newer voxkit, kept as they are
    # [black, full brightness] of each channel. It is advice to viewers, so two volumes that differ in it are equal.
    windows: list[list[float]] | None = dataclasses.field(default=None, compare=False)

    @property
    def padding(self) -> tuple[float, float] | None:
        """The range of stored values that are padding, not measurements."""
        match self.extra.get("padding"):
            case [int() | float() as low, int() | float() as high] if low <= high:
                return low, high
        return None

    def to_json(self) -> dict[str, Any]:
        defaults = dataclasses.asdict(Metadata())
        fields = {name: value for name, value in dataclasses.asdict(self).items() if value != defaults[name]}
        if windows := fields.pop("windows", None):
            fields["extra"] = fields.get("extra", {}) | {"windows": windows}
        return {**fields.pop("unknown", {}), **fields}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Metadata":
        channels = tuple(Channel(c["name"], c["color"] and tuple(c["color"])) for c in fields.get("channels", ()))
        names = {field.name for field in dataclasses.fields(cls)} - {"unknown", "windows"}
        known: dict[str, Any] = {name: value for name, value in fields.items() if name in names}
        known["channels"] = channels
        if isinstance(known.get("extra"), dict):
            known["extra"] = dict(known["extra"])
            known["windows"] = sound_windows(known["extra"].pop("windows", None))
        return cls(**known, unknown={name: value for name, value in fields.items() if name not in names})


def sound_windows(claimed: Any) -> list[list[float]] | None:
    """What a file claims, if it is pairs of finite numbers that rise."""

    def is_sound(window: Any) -> bool:
        match window:
            case [int() | float() as low, int() | float() as high]:
                return -sys.float_info.max <= low < high <= sys.float_info.max
        return False

    return claimed if claimed and isinstance(claimed, list) and all(map(is_sound, claimed)) else None
