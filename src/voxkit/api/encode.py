"""`voxkit.encode`."""

from voxkit.api.open import opened
from voxkit.codecs.options import (
    Bpv,
    BrickCodec,
    CameraNoise,
    Color,
    Cube,
    Effort,
    MaxError,
    NoiseError,
    Psnr,
    Ratio,
    Variant,
    make_options,
)
from voxkit.compression.pipeline import encode_blob
from voxkit.core.arguments import SourceLike
from voxkit.core.options import public
from voxkit.runtime.budget import UNBOUNDED, budget
from voxkit.runtime.options import Workers


@public
def encode(
    array: SourceLike,
    *,
    codec: BrickCodec = "auto",
    effort: Effort = "default",
    cube: Cube = 32,
    bpv: Bpv = None,
    ratio: Ratio = None,
    psnr: Psnr = None,
    max_error: MaxError = None,
    noise_error: NoiseError = None,
    camera: CameraNoise = None,
    variant: Variant = None,
    color: Color = "auto",
    workers: Workers = None,
) -> bytes:
    """Compress an array into bytes, which keep its shape and dtype and no other metadata.

    Parameters
    ----------
    array : array
        Of integers, floats or booleans, with up to five axes.

    Returns
    -------
    bytes
        What `decode` takes.

    Examples
    --------
    >>> ramp = np.arange(32**3, dtype=np.uint16).reshape(32, 32, 32)
    >>> len(voxkit.encode(ramp)) < ramp.nbytes / 10
    True
    """
    targets = {"bpv": bpv, "ratio": ratio, "psnr": psnr, "max_error": max_error, "noise_error": noise_error}
    options = make_options(codec, effort, cube, variant=variant, color=color, camera=camera, **targets)
    with budget(workers, UNBOUNDED), opened(array) as volume:
        return encode_blob(volume, options)
