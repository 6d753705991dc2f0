"""The volumes in one OME-Zarr: an image with its labels, or the images of a plate with theirs."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from voxkit.api.open import opened
from voxkit.compression.labels import as_label_image, described
from voxkit.core.arguments import SourceLike
from voxkit.core.errors import DamageError, UsageError, VoxkitError
from voxkit.core.location import Location, is_clutter, is_hdf5_name, locate
from voxkit.core.metadata import Metadata
from voxkit.core.source import Source
from voxkit.core.verdict import Verdict
from voxkit.formats.common.errors import reading
from voxkit.formats.common.file_set import is_glob
from voxkit.formats.common.omitted import listed, names_in
from voxkit.formats.common.subset import same_part, whole_of
from voxkit.formats.zarr.groups import ZarrNode, below, is_plain_path, optional_node, plate_groups, read_node
from voxkit.store.differences import omissions
from voxkit.store.zarr_folder import holds_store


class Part(NamedTuple):
    open: Callable[[], contextlib.AbstractContextManager[Source]]  # a plate has too many to keep them open
    is_label: bool = False


@dataclasses.dataclass
class Parts:
    """All by their paths, where "" is the top."""

    name: str
    locations: tuple[Location, ...]
    volumes: dict[str, Part] = dataclasses.field(default_factory=dict)  # an image comes after its labels
    groups: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)  # the attributes of the others
    omitted: list[str] = dataclasses.field(default_factory=list)
    problems: list[str] = dataclasses.field(default_factory=list)  # why a volume that is listed does not open
    cut: bool = False  # the volumes are only some channels, time points or a region of what `locations` hold

    @property
    def is_plate(self) -> bool:
        return "" in self.groups

    def omissions(self, store: object) -> list[str]:
        """A line that names all that the volumes leave behind, if anything."""
        whole: Any = dataclasses.replace(self, omitted=list(listed("other parts", self.omitted)))
        return omissions(whole, store)


def image_group(source: Source) -> Location | None:
    """The OME-Zarr image that it is, with all its voxels at full resolution."""
    if source.bricks is None:
        return source.image_group
    folders = [own for own in source.locations if not is_hdf5_name(own) and (not isinstance(own, Path) or own.is_dir())]
    return folders[0] if len(folders) == 1 and not source.pyramid_level and holds_store(folders[0]) else None


def plate_at(source: object) -> ZarrNode | None:
    """The plate, or the single well, that a path names."""
    if not isinstance(source, str | os.PathLike) or is_hdf5_name(location := locate(source)):
        return None
    with contextlib.suppress(VoxkitError), reading(location, "Zarr"):  # opening it as a volume tells what is wrong
        node = None if isinstance(location, Path) and is_glob(location) else read_node(location)
        return node if node and node.members else None
    return None


@contextlib.contextmanager
def opened_parts(
    source: SourceLike, *, nested: bool = True, plates: bool = True, lenient: bool = False
) -> Iterator[Parts]:
    """Unless it is `nested`, or if there is nothing else, the only part is the volume that `open` gives."""
    if nested and plates and (plate := plate_at(source)):
        yield _plate_parts(plate, lenient)
        return
    with opened(source, lenient=lenient) as image:
        parts = Parts(image.name, image.locations, cut=whole_of(image) is not image)
        if nested and (group := image_group(whole_of(image))) and _add_labels(parts, "", group, image, lenient):
            parts.omitted += _beside_labels(image)
            image = described(image, image.meta, omitted=())
        parts.volumes[""] = Part(lambda: contextlib.nullcontext(image))
        yield parts


def _plate_parts(plate: ZarrNode, lenient: bool) -> Parts:
    parts = Parts(str(plate.location), (plate.location.absolute(),))
    with reading(parts.name, "a plate"):
        parts.groups, images = plate_groups(plate)
    for well in list(parts.groups):
        for row in Path(well).parents[:-1]:
            parts.groups.setdefault(row.as_posix(), {})
    folders = {*parts.groups, *images}
    for path in parts.groups:
        parts.omitted += [
            below(path, name) for name in _children(plate.location / path) if below(path, name) not in folders
        ]
    for path in images:
        try:
            with opened(plate.location / path, lenient=lenient) as image:
                labelled = _add_labels(parts, path, plate.location / path, image, lenient)
        except DamageError as error:
            if not lenient:
                raise
            parts.problems.append(str(error))
            continue
        parts.omitted += [f"{path}/{n}" for n in (_beside_labels(image) if labelled else names_in(image.omitted))]
        parts.volumes[path] = Part(functools.partial(_opened_part, plate.location / path, lenient))
    return parts


def _beside_labels(image: Source) -> list[str]:
    return [name for name in names_in(image.omitted) if name.partition("/")[0] != "labels"]


def _add_labels(parts: Parts, path: str, group: Location, image: Source, lenient: bool) -> bool:
    """Whether the image has labels that open. The others count as omitted."""
    node, names = None, []
    try:
        with reading(group / "labels", "Zarr"):
            node = optional_node(group / "labels")
            names = list(dict.fromkeys(node.attributes.get("labels", ()))) if node else []
    except VoxkitError as error:
        parts.problems.append(str(error))
    if not node or not names:
        return False
    with opened(group, lenient=lenient) as stored:  # the user may have given the image another spacing
        fit = functools.partial(_as_label_of, image, stored.meta)
    kept, prefix = [], below(path, "labels")
    for name in filter(is_plain_path, names):
        try:
            with opened(node.location / name, lenient=lenient) as label:
                inner, fits = names_in(label.omitted), _is_cut_alike(image, label)
        except VoxkitError as error:
            parts.problems.append(str(error))
            continue
        if fits and "/" not in name and not is_hdf5_name(node.location / name):
            kept.append(name)
            parts.omitted += [f"{prefix}/{name}/{other}" for other in inner]
            parts.volumes[f"{prefix}/{name}"] = Part(
                functools.partial(_opened_part, node.location / name, lenient, fit), True
            )
    if kept:
        parts.groups[prefix] = node.attributes | {"labels": kept}
        parts.omitted += [f"{prefix}/{n}" for n in dict.fromkeys(names + _children(node.location)) if n not in kept]
    return bool(kept)


def _children(folder: Location) -> list[str]:
    """But for its Zarr documents. A web server need not list a folder."""
    names = sorted(child.name for child in folder.iterdir()) if isinstance(folder, Path) else []
    return [
        name for name in names if not is_clutter(name) and name not in ("zarr.json", ".zattrs", ".zgroup", ".zmetadata")
    ]


@contextlib.contextmanager
def _opened_part(location: Location, lenient: bool, fit: Callable[[Source], Source] | None = None) -> Iterator[Source]:
    with opened(location, lenient=lenient) as source:
        part = fit(source) if fit else source
        yield described(part, part.meta, omitted=())


def _is_cut_alike(image: Source, label: Source) -> bool:
    """Labels on another grid cannot follow a view of some time points or of a region."""
    shown, whole = ((source.shape[0], source.shape[2:]) for source in (image, whole_of(image)))
    return shown == whole or same_part(image, label) is not label


def _as_label_of(image: Source, stored: Metadata, label: Source) -> Source:
    """With the changes that were made to the image since it was opened with the metadata `stored`."""
    given, meta = whole_of(image).meta, label.meta
    ratios = {a: step / stored.spacing.get(a, 1.0) for a, step in given.spacing.items() if a in label.axes}
    steps = {axis: meta.spacing.get(axis, 1.0) * ratio for axis, ratio in ratios.items() if ratio != 1}
    units = {a: unit for a, unit in given.units.items() if a in label.axes and unit != stored.units.get(a)}
    meta = dataclasses.replace(meta, spacing=meta.spacing | steps, units=meta.units | units)
    return same_part(image, described(label, as_label_image(meta, attached=True)))


def verify_parts(
    store: SourceLike, against: SourceLike | None, verify_volume: Callable[[Source, Source | None], Verdict]
) -> Verdict:
    """The verdict on all volumes of a store. `lost` speaks only of the one at the top, and the error of the worst."""
    with contextlib.ExitStack() as stack:
        stored = stack.enter_context(opened_parts(store, lenient=True))
        originals = None if against is None else stack.enter_context(opened_parts(against, plates=stored.is_plate))
        if originals and originals.is_plate != stored.is_plate:
            raise UsageError(
                f"{stored.name} is a plate and {originals.name} is not; give the plate that was compressed"
            )
        total = Verdict(list(stored.problems))
        for path, part in stored.volumes.items():
            partner = originals and originals.volumes.get(path)
            with part.open() as volume, partner.open() if partner else contextlib.nullcontext() as original:
                if part.is_label and not volume.checksummed:
                    total.warnings.append(f"{volume.name} was not written by voxkit, so it is not checked")
                    continue
                if originals and not partner and not part.is_label:
                    total.problems.append(f"{originals.name} has no image {path}; give the plate that was compressed")
                _add_verdict(total, verify_volume(volume, original), top=not path)
        if originals:
            absent = {path: part for path, part in originals.volumes.items() if path not in stored.volumes}
            lacking = (path for path, part in absent.items() if not part.is_label)
            total.problems += [f"{stored.name} lacks the image {path}; compress it again" for path in lacking]
            originals.omitted += [path for path, part in absent.items() if part.is_label]
            total.warnings += originals.omissions(stored.name)
    return total


def _add_verdict(total: Verdict, verdict: Verdict, top: bool) -> None:
    total.problems += verdict.problems
    total.warnings += verdict.warnings
    total.codecs += verdict.codecs
    total.lost += verdict.lost if top else []
    if verdict.psnr is not None:
        total.largest_error = max(total.largest_error or 0.0, verdict.largest_error or 0.0)
        if total.psnr is None or verdict.psnr < total.psnr:
            total.psnr, total.bias = verdict.psnr, verdict.bias
