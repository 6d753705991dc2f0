"""A pydicom decoding plugin for lossless and 12-bit JPEG, and JPEG-LS.

The plugins that pydicom offers for them are GPL, GDCM, or without wheels for the newest Python.
"""

from typing import Any

import imagecodecs
import numpy as np

_JPEG_LS = ("1.2.840.10008.1.2.4.80", "1.2.840.10008.1.2.4.81")
SYNTAXES = ("1.2.840.10008.1.2.4.51", "1.2.840.10008.1.2.4.57", "1.2.840.10008.1.2.4.70", *_JPEG_LS)
DECODER_DEPENDENCIES = dict.fromkeys(SYNTAXES, ("imagecodecs",))


def is_available(uid: str) -> bool:
    return uid in SYNTAXES


def decode_frame(data: bytes, runner: Any) -> bytes:
    colour = runner.samples_per_pixel == 3
    if colour:  # pydicom converts colours itself
        runner.set_option("planar_configuration", 0)
    space = ("RGB" if runner.photometric_interpretation == "RGB" else "YCbCr") if colour else None
    if runner.transfer_syntax in _JPEG_LS:
        pixels = imagecodecs.jpegls_decode(data)
        if colour and pixels.shape != (runner.rows, runner.columns, 3):
            pixels = np.moveaxis(pixels, 0, -1)
    else:
        pixels = imagecodecs.jpeg8_decode(data, colorspace=space, outcolorspace=space)
    pixels = pixels.astype(f"<u{runner.bits_allocated // 8}")
    if runner.pixel_representation:
        spare = runner.bits_allocated - runner.bits_stored
        pixels = (pixels << spare).view(f"<i{pixels.itemsize}") >> spare
    return np.ascontiguousarray(pixels).tobytes()
