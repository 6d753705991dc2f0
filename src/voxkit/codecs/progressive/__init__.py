"""The progressive transform codecs, `wavelet` and `dct`, and their rates and errors.

Each component of a cube is transformed (`bases`, picked in `mode_decision`) and coded plane by plane (`scan`,
`bit_planes`). A brick's embedded `streams` can be cut to any size, and `codecs.rate_control` meets a brick's budget.
docs/format/progressive.md has the bytes.
"""

from voxkit.codecs.progressive.decoder import make_decoder
from voxkit.codecs.progressive.encoder import encode

__all__ = ["encode", "make_decoder"]
