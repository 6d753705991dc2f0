"""The codec `filtered`: a transform-coded brick, and a filter fitted to it that takes away ringing and blur.

The filter sums clipped differences to a voxel's neighbours, as the adaptive loop filter of video coding does.
docs/format/progressive.md has the bytes.
"""

from voxkit.codecs.filtered.decoder import make_decoder

__all__ = ["make_decoder"]
