"""The progressive transform codecs, `wavelet` and `dct`, and the control of rate and error.

A component of a cube (a unit) is transformed (`bases`, picked in `choosing`) and coded plane by plane (`scan`,
`planes`). A brick's streams form a `embedded`, which can be cut to any size. `control` meets a brick's allowance.
docs/format-lossy.md has the bytes.
"""

from voxkit.codecs.progressive.decoder import make_decoder
from voxkit.codecs.progressive.encoder import encode

__all__ = ["encode", "make_decoder"]
