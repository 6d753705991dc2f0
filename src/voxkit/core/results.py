"""The results that the layers below `api` fill in, and that public functions return."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Trial:
    """One codec at one setting, on the sample. Speeds are in millions of voxels a second, on one thread."""

    codec: str
    bpv: float | None
    """As asked for; None means lossless."""
    bits_per_voxel: float
    ratio: float
    psnr: float
    largest_error: float
    encode_speed: float
    decode_speed: float


@dataclasses.dataclass(frozen=True)
class WaveletScore:
    """A filter's four `taps`, the share of coefficients that thresholding `zeroed`, and the `mse` that this left."""

    taps: tuple[int, ...]
    zeroed: float
    mse: float

    @property
    def variant(self) -> str:
        """The word that gives this filter to the `wavelet` codec."""
        return ":".join(map(str, self.taps))


@dataclasses.dataclass
class CacheStats:
    """Counts of 32³ cubes since the renderer was made.

    A hit is a cube that a frame found in the cache, a miss one that had to be decoded, and an eviction one that was
    dropped to make room. `bytes` is the most that the cache holds, never more than `memory`.
    """

    hits: int = 0
    misses: int = 0
    evictions: int = 0
    bytes: int = 0
