"""Checking a stack and the user's channel, reference and mask against each other."""

import numbers
from pathlib import Path

import numpy as np

from voxkit.core.errors import UsageError, VoxkitError, option, warn
from voxkit.core.geometry import on_axes, whole
from voxkit.core.requirements import require_real_image
from voxkit.core.source import Source
from voxkit.registration.depth_drift import FEWEST_PLANES
from voxkit.registration.fixed_pattern import FixedPattern
from voxkit.registration.gaps import places_of
from voxkit.registration.stack import StackLayout, add_binned
from voxkit.registration.table import ShiftTable


def make_layout(source: Source, along: str | None) -> StackLayout:
    require_real_image(source, "align")
    times, _, depth, height, width = source.shape
    if width in (3, 4) and height > 4 * width and not source.files:
        raise UsageError(f'{source.name} seems to have its colours last; pass voxkit.open(array, axes="zyxc")')
    if along is None:
        along = "t" if depth == 1 and times > 1 else "z"
    length = {"t": times, "z": depth, "c": source.shape[1]}[along]
    if length == 1 and (times * depth > 1 or along == "c"):
        raise UsageError(
            f"{source.name} has no {along} axis to align along; leave out {option('along')}, or give {option('axes')}"
        )
    heights, widths = zip(*(source.slice_size(*plane) for plane in np.ndindex(times, depth)), strict=True)
    return StackLayout(along, length, times * depth if along == "z" else length, (max(heights), max(widths)))


def find_channel(source: Source, channel: int | str | None) -> int | None:
    if channel is None:
        return None
    names = [described.name for described in source.meta.channels if described.name]
    if len(names) != source.shape[1]:
        names = ["red", "green", "blue"] if source.meta.rgb else []
    known = {name.casefold(): number for number, name in enumerate(names)}
    known |= {str(number): number for number in range(source.shape[1])}
    if (number := known.get(str(channel).casefold())) is None:
        choices = ", ".join([f"0 to {source.shape[1] - 1}" if source.shape[1] > 1 else "0", *names])
        raise UsageError(f"{source.name} has no channel {channel!r}; choose from {choices}")
    return number


def find_reference(source: Source, layout: StackLayout, reference: int | None) -> int | None:
    if reference is None:
        return None
    if not isinstance(reference, numbers.Integral) or not -layout.length <= reference < layout.length:
        raise UsageError(f"{source.name} has no slice {reference!r}; give a reference from 0 to {layout.length - 1}")
    return int(reference) % layout.length


def read_mask(image: Source, layout: StackLayout) -> FixedPattern:
    name = image.name if image.files else "the mask"
    if (image.shape[0], *image.shape[2:]) != (1, 1, *layout.frame):
        size = "×".join(map(str, on_axes(image.shape, image.axes)))
        raise UsageError(f"{name} is {size}; give one image of {layout.frame[0]}×{layout.frame[1]}, as the slices")
    planes = image.read(whole(image.shape))[0, :, 0]
    has_alpha = len(planes) == 2 or (image.meta.rgb and len(planes) == 4)
    ignored = ~planes[:-1].any(0) | (planes[-1] == 0) if has_alpha else ~planes.any(0)
    hidden = np.zeros(layout.binned_frame, bool)
    add_binned(np.asarray(ignored), layout.binning, hidden)
    if hidden.all():
        raise UsageError(f"{name} is zero everywhere, so nothing is left to match; make it white where slices count")
    return FixedPattern(hidden)


def has_depth_drift(source: Source, layout: StackLayout) -> bool:
    """Whether the slices are stacks whose drift in z can be found and corrected."""
    if layout.along == "z" or source.shape[2] < FEWEST_PLANES:
        return False
    if obstacle := _depth_obstacle(source, layout):
        warn(f"{source.name}: drift in z is not corrected, since {obstacle}")
    return not obstacle


def _depth_obstacle(source: Source, layout: StackLayout) -> str:
    if source.meta.slice_scaling or source.meta.positions:
        return "its planes differ in their scaling or their distance"
    sizes = {source.slice_size(*plane) for plane in np.ndindex(source.shape[0], source.shape[2])}
    return "its planes differ in size" if sizes != {layout.frame} else ""


def check_applied(source: Source, layout: StackLayout, table: ShiftTable, path: Path) -> None:
    if table.dz is not None:
        flat = layout.along == "z" or source.shape[2] == 1
        if obstacle := "its slices are single planes" if flat else _depth_obstacle(source, layout):
            way_out = f"give {option('along')} as when it was written, or " * (layout.along == "z")
            raise VoxkitError(
                f"{path} has a dz, but {source.name} cannot move in z, since {obstacle}; {way_out}remove that column"
            )
    if table.shapes is not None:
        depths = 1 - np.abs(table.shapes[:, 2, :2]) @ layout.frame / 2
        if depths.min() < 0.1:
            raise VoxkitError(
                f"{path} tilts slice {depths.argmin()} of {source.name} out of sight; "
                f"check mpy and mpx, or give {option('rescale')} if it was found on smaller slices"
            )


def check_retouching(source: Source, layout: StackLayout, name: str) -> None:
    if layout.along == "c" or (layout.along == "t" and source.shape[2] > 1):
        raise UsageError(
            f"{option(name)} is for sections, and the slices of {source.name} are stacks or channels; leave it out"
        )
    if source.meta.slice_scaling or source.dtype.kind == "b":
        raise UsageError(
            f"{source.name} holds true and false, or scales each slice in its own way; leave out {option(name)}"
        )


def find_places(source: Source, layout: StackLayout, files: tuple[str, ...]) -> np.ndarray | None:
    """The z of each section, if the numbers of their files have gaps and nothing else says where they lie."""
    meta = source.meta
    if layout.along != "z" or source.shape[0] > 1 or meta.affine or meta.positions or meta.slice_scaling:
        return None
    places = places_of(files)
    return places if places[-1] >= layout.count else None


def file_names(source: Source, layout: StackLayout) -> tuple[str, ...]:
    if layout.along == "c":
        return ("",) * layout.count
    files = (source.slice_file(*layout.planes(number, source.shape[2])[0]) for number in range(layout.count))
    return tuple(file.name if file else "" for file in files)
