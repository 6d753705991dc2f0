"""The words by which users choose the transforms of the progressive codecs."""

from voxkit.core.errors import UsageError

WAVELETS = ("cdf97", "cdf53", "haar", "daubechies4")  # stored by their places here
BLOCK_BASES = ("dct", "klt", "hadamard")


def parse_taps(word: str) -> tuple[float, ...]:
    """The orthogonal filter that a word such as 3:6:2:-1 stands for, or nothing if it is no list of numbers."""
    from voxkit.transforms.wavelet import orthogonal

    try:
        taps = tuple(map(float, word.split(":")))
    except ValueError:
        return ()
    if max(map(abs, taps)) > 1e9:
        raise UsageError(f"the taps {word} are too large; scale them down")
    orthogonal(taps)
    return taps
