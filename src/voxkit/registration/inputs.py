"""Checking a stack and the user's channel, reference and mask against each other."""

import numbers

import numpy as np

from voxkit.core.errors import UsageError, option
from voxkit.core.geometry import on_axes, whole
from voxkit.core.requirements import require_real_image
from voxkit.core.source import Source
from voxkit.registration.fixed_pattern import FixedPattern
from voxkit.registration.stack import StackLayout, add_binned


def make_layout(source: Source, along: str | None) -> StackLayout:
    require_real_image(source, "align")
    times, _, depth, height, width = source.shape
    if width in (3, 4) and height > 4 * width and not source.files:
        raise UsageError(f'{source.name} seems to have its colours last; pass voxkit.open(array, axes="zyxc")')
    if along is None:
        along = "t" if depth == 1 and times > 1 else "z"
    length = times if along == "t" else depth
    if length == 1 and times * depth > 1:
        raise UsageError(
            f"{source.name} has no {along} axis to align along; leave out {option('along')}, or give {option('axes')}"
        )
    heights, widths = zip(*(source.slice_size(*plane) for plane in np.ndindex(times, depth)), strict=True)
    return StackLayout(along, length, times if along == "t" else times * depth, (max(heights), max(widths)))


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


def file_names(source: Source, layout: StackLayout) -> tuple[str, ...]:
    files = (source.slice_file(*layout.planes(number, source.shape[2])[0]) for number in range(layout.count))
    return tuple(file.name if file else "" for file in files)
