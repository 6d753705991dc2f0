"""The codec `subband`: the transforms of `codecs.progressive`, quantized with one step and coded in a single pass.

Each coefficient is visited once, band by band (`bands`). The size to expect of it is summed from its neighbours, a
row at a time in lanes (`neighbours`), and picks one of the brick's fixed distributions (`model`).
docs/format/subband.md has the bytes.
"""

from voxkit.codecs.subband.decoder import make_decoder

__all__ = ["make_decoder"]
