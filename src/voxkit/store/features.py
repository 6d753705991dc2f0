"""What a store declares that its reader must know, so that an older release refuses it as a whole."""

from collections.abc import Iterable

from voxkit.codecs.codec import Codec
from voxkit.codecs.registry import CODECS

VERSION = 2  # the highest that is read; a store that requires nothing has version 1
UNFINISHED = "unfinished"  # it has a journal, and may lack the bricks that were never written
_FIRST_CODECS = frozenset({*range(1, 7), *range(16, 22), 32})  # the numbers that version 1 has


def codec_features(codecs: Iterable[Codec]) -> frozenset[str]:
    """Of a store whose bricks have these codecs."""
    return frozenset(f"codec{codec.number}" for codec in codecs if codec.number and codec.number not in _FIRST_CODECS)


FEATURES = codec_features(CODECS.values()) | {UNFINISHED}  # those that this release can read
