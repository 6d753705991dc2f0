"""The `predict` codec: a fitted linear 3D predictor whose residuals are coded by rANS under a context.

`layout` places a cube in a work array, `voxel` holds what the encoder and the decoder must compute alike, `model` is
what a brick stores, and `fit` finds it. The effort `max` adds a `network`; `fast` is a simpler codec beside it.
"""

from voxkit.codecs.predict.decoder import make_decoder
from voxkit.codecs.predict.encoder import encode, encode_symbols

__all__ = ["encode", "encode_symbols", "make_decoder"]
