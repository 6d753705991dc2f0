"""The codecs of error bounds, `quantized` and `corrected`, which keep the mean of every flat region.

A voxel is a rung of a ladder: in `quantized` of its value, and in `corrected` of what a transform leaves of it. The
ladder slides from block to block to where the errors cancel (`offsets`), and dither carries the fractions that integers
cannot hold. The rungs go through a lossless codec. docs/format/progressive.md has the bytes.
"""

from voxkit.codecs.quantized.decoder import make_decoder

__all__ = ["make_decoder"]
