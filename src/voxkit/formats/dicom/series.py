"""Which frames make a volume, and in what order."""

import collections
import dataclasses
import filecmp
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from voxkit.core.errors import VoxkitError, option, warn
from voxkit.formats.common.read_options import ReadOptions
from voxkit.formats.common.sidecars import LEAST_WEIGHTING
from voxkit.formats.dicom.acquisition import COMPONENTS, Vector
from voxkit.formats.dicom.frames import DicomFrame

Grid: TypeAlias = list[list[DicomFrame]]  # by t and z

SAME_PLACE = 1e-3  # millimeters
_FORM = ("samples_per_pixel", "bits_allocated", "pixel_representation")
_RECENT = 64  # stacks among which a frame with a new orientation looks for its own


class SeriesPart(NamedTuple):
    name: str  # such as "echo 2 phase"; empty where the series is one volume
    frames: list[DicomFrame]
    computed: bool = False  # by the scanner, from the diffusion images of the part before it


def parts_of(frames: list[DicomFrame]) -> list[SeriesPart]:
    return [part for stack in _stacks(frames) for part in _split(stack)]


def _near(first: Vector | None, second: Vector | None) -> bool:
    if not (first and second):
        return first == second
    return all(abs(a - b) <= 1e-3 * (1 + abs(b)) for a, b in zip(first, second, strict=True))


def _stacks(frames: list[DicomFrame]) -> list[list[DicomFrame]]:
    """Frames of one series, size, type, pixel size and orientation."""
    groups: dict[Any, list[list[DicomFrame]]] = {}
    known: dict[Any, list[DicomFrame]] = {}
    for frame in frames:
        form = (frame.file.series, frame.shape, *map(frame.file.pixels.options.get, _FORM))
        if (key := (form, frame.orientation, frame.pixel)) not in known:
            stacks = groups.setdefault(form, [])
            fitting = (
                stack
                for stack in stacks[-_RECENT:]
                if _near(stack[0].orientation, frame.orientation) and _near(stack[0].pixel, frame.pixel)
            )
            known[key] = next(fitting, [])
            if not known[key]:
                stacks.append(known[key])
        known[key].append(frame)
    return [stack for stacks in groups.values() for stack in stacks]


def _grouped(frames: list[DicomFrame], key: Callable[[DicomFrame], Hashable]) -> dict[Any, list[DicomFrame]]:
    groups = collections.defaultdict(list)
    for frame in frames:
        groups[key(frame)].append(frame)
    return groups


def _echo(frame: DicomFrame) -> tuple[float, float]:
    return frame.acquisition.echo, round(frame.acquisition.fields.get("EchoTime", 0), 5)


def _is_weighted(frame: DicomFrame) -> bool:
    return (frame.acquisition.b_value or 0) > LEAST_WEIGHTING


def _split(stack: list[DicomFrame]) -> list[SeriesPart]:
    """Into its echoes, its kinds of image, and what was computed from diffusion images."""
    tensor = any(_is_weighted(frame) and frame.acquisition.gradient for frame in stack)

    def kind(frame: DicomFrame) -> tuple[bool, int, str, str]:
        name = frame.acquisition.component or COMPONENTS[0]
        if tensor and name in COMPONENTS and _is_weighted(frame) and not frame.acquisition.gradient:
            name = "trace"
        rank = COMPONENTS.index(name) if name in COMPONENTS else len(COMPONENTS)
        return tensor and name not in COMPONENTS, rank, name, frame.acquisition.sequence

    kinds, parts = _grouped(stack, kind), []
    for (computed, _, name, sequence), frames in sorted(kinds.items(), key=lambda item: item[0]):
        # An echo time that changes from slice to slice makes no second volume.
        repeated = len({frame.position for frame in frames}) < len(frames)
        echoes = _grouped(frames, _echo) if repeated else {0: frames}
        words = [name] * (len(kinds) > 1) + [sequence] * (sum(other[2] == name for other in kinds) > 1)
        for number, echo in enumerate(sorted(echoes), 1):
            label = " ".join([f"echo {number}"] * (len(echoes) > 1) + words)
            parts.append(SeriesPart(label, echoes[echo], computed))
    return parts


def arranged(path: Path, frames: list[DicomFrame], options: ReadOptions) -> tuple[Grid, str]:
    """The frames by t and z, and which of those two axes the volume has."""
    frames = sorted(frames, key=lambda frame: frame.file.counters[-1])
    one_file, one_place = len({frame.file for frame in frames}) == 1, len({frame.position for frame in frames}) == 1
    if len(frames) == 1:
        return [frames], ""
    if one_file and one_place and (frames[0].file.cine or (frames[0].position and _are_counted(frames))):
        return [[frame] for frame in sorted(frames, key=_turn)], "t"
    if not all(frame.position for frame in frames) or (one_file and one_place):
        if not one_file:
            warn(f"{path} gives no slice positions, so its slices are in the order of their instance numbers")
        elif not frames[0].gap and not options.axes:
            warn(f"{path} does not say what its frames are, so they are guessed to be z; {option('axes')} overrides")
        return [[dataclasses.replace(frame, position=None) for frame in frames]], "z"
    heights = np.array([frame.position for frame in frames]) @ frames[0].normal
    if one_file and not frames[0].tile and (np.diff(heights) < -SAME_PLACE).all():
        return [frames], "z"  # the file's own order; the affine tells the direction
    places = _without_copies(path, _tiles_by_file(frames) if frames[0].tile else _places(frames, heights))
    fewest, most = min(places, key=len), max(places, key=len)
    if len(fewest) != len(most):
        raise VoxkitError(
            f"{path} has {len(most)} slices at the place of {most[-1].file.path.name} but {len(fewest)} at that of "
            f"{fewest[0].file.path.name}; add the missing files, or move the extra ones away"
        )
    if len(most) > 1 and not options.axes and not _are_counted(most):
        warn(
            f"{path} has {len(most)} slices at each place, which are guessed to be time points; "
            f"{option('axes')} overrides"
        )
    _warn_of_missing_volumes(path, places[0])
    letters = "t" * (len(most) > 1) + "z" * (len(places) > 1)
    return [list(volume) for volume in zip(*places, strict=True)], letters


def _tiles_by_file(frames: list[DicomFrame]) -> Grid:
    """A mosaic is a volume, even where the scanner has moved it to follow the head."""
    normal = frames[0].normal
    places: Grid = []
    for volume in _grouped(frames, lambda frame: frame.file).values():
        places += [[] for _ in volume[len(places) :]]
        for place, number in zip(places, np.argsort(np.array([f.position for f in volume]) @ normal), strict=False):
            place.append(volume[number])
    return [sorted(place, key=_turn) for place in places]


def _places(frames: list[DicomFrame], heights: np.ndarray) -> Grid:
    """The frames at each height. Heights differ a little between volumes, by rounding or as the field drifts."""
    order = np.argsort(heights, kind="stable")
    steps = np.diff(heights[order])
    slack = max(SAME_PLACE, 0.1 * min(abs(frames[0].gap or 0), steps.max()))
    runs = np.split(order, np.flatnonzero(steps > slack) + 1)
    if len(set(map(len, runs))) > 1 or max(np.ptp(heights[run]) for run in runs) > slack:
        runs = np.split(order, np.flatnonzero(steps > SAME_PLACE) + 1)
    return [sorted((frames[number] for number in sorted(run)), key=_turn) for run in runs]


def _turn(frame: DicomFrame) -> tuple[Any, ...]:
    """Sorts the frames at one place in the order they were taken."""
    return frame.acquisition.order, frame.file.counters, frame.acquisition.clock or 0.0


def _are_counted(repeats: list[DicomFrame]) -> bool:
    """Whether the files say that these frames of one place are a run of volumes."""
    first = repeats[0]
    marks = ((f.acquisition.order, f.acquisition.trigger, f.file.counters[0]) for f in repeats)
    return bool(first.tile or first.acquisition.echo_planar or any(map(_is_weighted, repeats)) or len(set(marks)) > 1)


def _warn_of_missing_volumes(path: Path, repeats: list[DicomFrame]) -> None:
    """All that follow a gap would seem to be earlier than they were."""
    numbers = [frame.acquisition.order[0] or frame.acquisition.order[1] for frame in repeats]
    if not any(numbers) and repeats[0].acquisition.echo_planar:
        numbers = [frame.file.counters[-1] for frame in repeats]
    steps = np.diff(numbers)
    if len(steps) > 1 and steps.min() > 0 and not (steps % steps.min()).any() and steps.max() > steps.min():
        before, after = (frame.file.path.name for frame in repeats[steps.argmax() :][:2])
        warn(f"{path} has a gap in the numbers of its volumes, between {before} and {after}; check for missing files")


def _without_copies(path: Path, places: Grid) -> Grid:
    copies: dict[Path, Path] = {}
    for place in places:
        kept = place[0]
        for frame in place[1:]:
            twin = _turn(kept) == _turn(frame) and kept.file is not frame.file
            if twin and (frame.file.path in copies or filecmp.cmp(kept.file.path, frame.file.path, shallow=False)):
                copies[frame.file.path] = kept.file.path
            else:
                kept = frame
    if copies:
        copy, original = next(iter(copies.items()))
        more = f", with {len(copies) - 1} more copies" * (len(copies) > 1)
        warn(f"{path}: {copy.name} is a copy of {original.name}, so it is left out{more}")
    return [[frame for frame in place if frame.file.path not in copies] for place in places]
