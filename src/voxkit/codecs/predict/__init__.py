"""The `predict` codec: a fitted linear 3D predictor whose residuals are coded by rANS under a context.

Sixteen cubes are coded at once, one to a lane. `layout` places them in a work array, `voxel` holds what the encoder
and the decoder must compute alike, `model` is what a brick stores, and `fit` finds it.
"""

from voxkit.codecs.predict.decoding import decoder
from voxkit.codecs.predict.encoding import encode, encode_symbols

__all__ = ["decoder", "encode", "encode_symbols"]
