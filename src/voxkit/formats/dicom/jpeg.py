"""A pydicom decoding plugin for lossless and 12-bit JPEG. The plugins that pydicom offers for them are GPL or GDCM."""

from typing import Any

import imagecodecs
import numpy as np

SYNTAXES = ("1.2.840.10008.1.2.4.51", "1.2.840.10008.1.2.4.57", "1.2.840.10008.1.2.4.70")
DECODER_DEPENDENCIES = dict.fromkeys(SYNTAXES, ("imagecodecs",))


def is_available(uid: str) -> bool:
    return uid in SYNTAXES


def decode_frame(data: bytes, runner: Any) -> bytes:
    colour = runner.samples_per_pixel == 3
    if colour:  # pydicom converts colours itself
        runner.set_option("planar_configuration", 0)
    space = ("RGB" if runner.photometric_interpretation == "RGB" else "YCbCr") if colour else None
    pixels = imagecodecs.jpeg8_decode(data, colorspace=space, outcolorspace=space)
    pixels = pixels.astype(f"<u{runner.bits_allocated // 8}")
    if runner.pixel_representation:
        spare = runner.bits_allocated - runner.bits_stored
        pixels = (pixels << spare).view(f"<i{pixels.itemsize}") >> spare
    return np.ascontiguousarray(pixels).tobytes()
