"""The pixel data of one DICOM file, and how to decode one of its frames alone."""

import dataclasses
import functools
import gzip
import os
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import pixels, uid
from pydicom.pixels.decoders.base import Decoder

from voxkit.formats.common.binary import CompressedBytes, PlainBytes, require_plausible
from voxkit.formats.common.errors import cut_short, reading
from voxkit.formats.dicom import jpeg
from voxkit.formats.dicom.detection import is_gzipped

_FRAGMENT, _LAST_FRAGMENT = b"\xfe\xff\x00\xe0", b"\xfe\xff\xdd\xe0"
_PIXEL_TAGS = {0x10: "PixelData", 0x08: "FloatPixelData", 0x09: "DoubleFloatPixelData"}
_STREAMED_BYTES = 1 << 22  # a larger gzipped file is not unpacked from its start for each frame


def open_stream(path: Path) -> Any:
    return gzip.open(path) if is_gzipped(path) else path.open("rb")


@dataclasses.dataclass(frozen=True, eq=False, slots=True)
class PixelData:
    path: Path
    syntax: Any
    start: int  # of its value
    options: dict[str, Any]  # for pydicom's decoder
    has_table: bool  # a Modality LUT, which no slope and intercept can stand for
    packed: CompressedBytes | None

    def read(self, index: int) -> np.ndarray:
        with reading(self.path, "DICOM"):
            values = self._decode(index)
            if self.options["photometric_interpretation"] == "PALETTE COLOR":
                return pixels.apply_color_lut(values, self._header())
            return pixels.apply_modality_lut(values.astype(np.int64), self._header()) if self.has_table else values

    def _header(self) -> Any:
        with open_stream(self.path) as file:
            return pydicom.dcmread(file, stop_before_pixels=True, force=True)

    def _decode(self, index: int) -> np.ndarray:
        if self.packed:
            frame = np.empty(_frame_bits(self.options) // 8, np.uint8)
            self.packed.fill([(self.start + index * len(frame), frame)])
            return _decoder(self.syntax).as_array(frame.data, **self.options | {"number_of_frames": 1})[0]
        with open_stream(self.path) as file:
            if self.syntax.is_deflated:
                return pixels.pixel_array(pydicom.dcmread(file), index=index)
            file.seek(self.start)
            values: np.ndarray = _decoder(self.syntax).as_array(file, index=index, **self.options)[0]
            if is_gzipped(self.path) and index + 1 == self.options["number_of_frames"]:
                file.seek(0, os.SEEK_END)  # past the checksum
            return values


@functools.cache
def _decoder(syntax: Any) -> Any:
    if syntax not in jpeg.SYNTAXES:
        return pixels.get_decoder(syntax)
    decoder = Decoder(syntax)
    decoder.add_plugin("imagecodecs", (jpeg.__name__, "decode_frame"))
    return decoder


def _frame_bits(options: dict[str, Any]) -> int:
    return int(options["rows"] * options["columns"] * options["samples_per_pixel"] * options["bits_allocated"])


def locate_pixels(path: Path, dataset: Any, stream: Any) -> PixelData:
    """`stream` stands before the pixel data."""
    implicit, little = dataset.original_encoding
    native = (
        uid.ImplicitVRLittleEndian if implicit else uid.ExplicitVRLittleEndian if little else uid.ExplicitVRBigEndian
    )
    syntax, options = dataset.file_meta.get("TransferSyntaxUID") or native, pixels.as_pixel_options(dataset)
    count, halved = options["number_of_frames"], "422" in options["photometric_interpretation"]
    size, packed = count * _frame_bits(options) // 8, None
    require_plausible(path, size, path.stat().st_size)
    if not 0 < count <= path.stat().st_size:
        raise cut_short(path)
    if not syntax.is_deflated:
        head = stream.read(8)
        if len(head) < 8:
            raise cut_short(path)
        options["pixel_keyword"] = _PIXEL_TAGS[head[2 if little else 3]]
        if head[4:6] in (b"OB", b"OW", b"OF", b"OD", b"UN"):
            options["pixel_vr"] = head[4:6].decode()
            stream.read(4)
    start = stream.tell()
    if syntax.is_encapsulated:
        _require_all_fragments(path, stream)
    elif not syntax.is_deflated:
        content = CompressedBytes(path) if is_gzipped(path) else PlainBytes(path)
        content.require(start + (size * 2 // 3 if halved else size))
        long = count > 1 and size > _STREAMED_BYTES and options["bits_allocated"] > 1 and little and not halved
        packed = content if long and isinstance(content, CompressedBytes) else None
    return PixelData(path, syntax, start, options, bool(dataset.get("ModalityLUTSequence")), packed)


def _require_all_fragments(path: Path, stream: Any) -> None:
    """pydicom hands a cut frame to the decoder, which may make up the rest."""
    while (head := stream.read(8))[:4] == _FRAGMENT:
        stream.seek(int.from_bytes(head[4:], "little"), os.SEEK_CUR)
    if head[:4] != _LAST_FRAGMENT:
        raise cut_short(path)
