"""What `compress` must know of all its parts before it writes any: that they suit it, and whether it has begun."""

import contextlib
import hashlib
import math
from collections.abc import Callable, Iterator
from typing import Any

from voxkit.api.parts import Part, Parts
from voxkit.api.save import label_coding
from voxkit.codecs.codec import CodingOptions
from voxkit.compression.labels import as_label_image, described
from voxkit.compression.resume import finished_coding
from voxkit.core.errors import UsageError, option
from voxkit.core.location import Location
from voxkit.core.ngff import is_label_image
from voxkit.core.requirements import require_image
from voxkit.core.source import Source
from voxkit.output.fingerprint import fingerprint
from voxkit.output.staging import is_unfinished, tidy
from voxkit.store.coding_record import recorded_error


class CompressJob:
    def __init__(
        self,
        parts: Parts,
        coding: CodingOptions,
        pyramid: bool,
        labels: bool,
        ome_version: str,
        fit: Callable[[Source], Source] | None,
    ) -> None:
        """The parts that are to be label images are marked so. `fit` does that for one that is being attached."""
        self._parts, self._coding, self._pyramid, self._labels = parts, coding, pyramid, labels
        self._asked = coding, pyramid, labels, ome_version
        for path, part in parts.volumes.items():
            if not part.is_label:
                parts.volumes[path] = Part(_changed(part, fit or self._marked))
        self.voxels = self.raw_bytes = 0
        for _, _, source in self._volumes():
            require_image(source, "compress")
            self.voxels, self.raw_bytes = self.voxels + math.prod(source.shape), self.raw_bytes + source.nbytes

    def _marked(self, source: Source) -> Source:
        if (self._labels or is_label_image(source.meta)) and source.dtype.kind in "iu" and not self._coding.lossy:
            return described(source, as_label_image(source.meta, attached=False))
        if self._labels and not self._pyramid:
            raise UsageError(
                f"{source.name} makes a label image only as exact integers; "
                f"convert it or leave out the lossy option, or give {option('pyramid')} for its levels alone"
            )
        return source

    def _volumes(self) -> Iterator[tuple[str, CodingOptions, Source]]:
        for path, part in self._parts.volumes.items():
            with part.open() as source:
                yield path, label_coding(self._coding) if part.is_label else self._coding, source

    def fingerprint(self, resume: bool) -> dict[str, Any] | None:
        digest, last = hashlib.sha256(), None
        for path, _, source in self._volumes():
            if not (last := fingerprint(source, self._asked, resume)):
                return None
            digest.update(ascii((path, last["source"])).encode())
        digest.update(ascii(self._parts.groups).encode())
        return last and last | {"source": digest.hexdigest()}

    def finished_records(self, location: Location) -> list[dict[str, Any]] | None:
        """The coding records of the store at `location`, if that store is what this job would write."""
        if is_unfinished(location):
            return None
        records = []
        for path, coding, source in self._volumes():
            unmarked = self._labels and not is_label_image(source.meta)
            record = finished_coding(location / path if path else location, source, coding, self._pyramid, unmarked)
            if record is None:
                return None
            records.append(record)
        tidy(location)
        return records


def _changed(part: Part, change: Callable[[Source], Source]) -> Callable[[], contextlib.AbstractContextManager[Source]]:
    @contextlib.contextmanager
    def opened() -> Iterator[Source]:
        with part.open() as source:
            yield change(source)

    return opened


def worst_error(records: list[dict[str, Any]]) -> dict[str, Any]:
    errors = [error for error in map(recorded_error, records) if error.get("lossy")] or [recorded_error(records[-1])]
    worst = min(errors, key=lambda error: error.get("psnr", 0))
    return worst | ({"largest_error": max(error["largest_error"] for error in errors)} if len(errors) > 1 else {})
