"""The results that the layers below `api` fill in, and that public functions return."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Trial:
    """One codec at one setting, on the sample. Speeds are in millions of voxels a second, on one thread."""

    codec: str
    bpv: float | None
    """As asked for, or under an error bound as reached. None means lossless."""
    bits_per_voxel: float
    ratio: float
    psnr: float
    largest_error: float
    encode_speed: float
    decode_speed: float
    max_error: float | None = None
    noise_error: float | None = None
    ssim: float = 1.0
    """The structural similarity, slice by slice. 1 is the best."""
    noise_rms: float = 0.0
    """The root mean square error, in deviations of the noise. A second exposure would differ by 1.4."""
    largest_bias: float = 0.0
    """The largest of `biases`, in deviations of the noise."""
    biases: tuple[tuple[int, float, float], ...] = ()
    """For each band of brightness: its channel, its mean, and the mean of decoded less original."""
    within_noise: bool = True
    """In every band the error is at most 1 deviation and the bias 0.1, and no voxel moves by more than 3."""

    @property
    def setting(self) -> str:
        """In words, such as "0.5 bpv" or "max-error 8"."""
        if self.max_error is not None:
            return f"max-error {self.max_error:g}"
        if self.noise_error is not None:
            return f"noise-error {self.noise_error:g}"
        return "lossless" if self.bpv is None else f"{self.bpv:g} bpv"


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
