"""Convolution under the boundary rules of Nový 2.4.1 to 2.4.4."""

from typing import Annotated, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from voxkit.core.errors import UsageError
from voxkit.core.options import Option, public

_SCIPY_MODES = {
    "cyclic": "wrap",
    "renormalize": "constant",
    "repeat": "nearest",
    "reflect": "reflect",
    "mirror": "mirror",
}


Boundary: TypeAlias = Annotated[
    Literal["cyclic", "renormalize", "repeat", "reflect", "mirror"], Option("What lies beyond the image's edge.")
]


@public
def convolve(image: ArrayLike, kernel: ArrayLike, *, boundary: Boundary = "reflect") -> np.ndarray:
    """Convolve an image with a kernel, under one of five boundary rules.

    `boundary` says what lies beyond the edge of a row `a b c d`:

    - "cyclic": `c d | a b c d | a b`
    - "repeat": `a a | a b c d | d d`
    - "reflect": `b a | a b c d | d c`
    - "mirror": `c b | a b c d | c b`
    - "renormalize": nothing. The part of the kernel that is inside is scaled to the sum of the whole, so the kernel
      must be a low-pass: one whose sum is not zero.

    Parameters
    ----------
    image : array
        Its last `kernel.ndim` axes are convolved.
    kernel : array
        Its centre is the element `size // 2` along each axis.

    Returns
    -------
    numpy.ndarray
        float32 for a float32 image and otherwise float64, so that integers neither round nor overflow.

    Examples
    --------
    >>> voxkit.filters.convolve([1, 2, 3, 4], [1, 1, 1], boundary="cyclic")
    array([7., 6., 9., 8.])
    """
    values, weights = np.asarray(image), np.asarray(kernel)
    if values.dtype.kind not in "biuf" or weights.dtype.kind not in "biuf":
        raise UsageError(f"{values.dtype} cannot be convolved with {weights.dtype}; give integers or floats")
    if not (0 < weights.ndim <= values.ndim and weights.size and np.isfinite(weights).all()):
        raise UsageError(
            f"a kernel of shape {weights.shape} does not suit an image of shape {values.shape}; "
            "give finite weights, with no more axes than the image"
        )
    values = values.astype(np.float32 if values.dtype == np.float32 else np.float64, copy=False)
    weights = np.expand_dims(weights.astype(np.float64), tuple(range(values.ndim - weights.ndim)))
    result: np.ndarray = ndimage.convolve(values, weights, mode=_SCIPY_MODES[boundary])
    if boundary == "renormalize":
        inside = ndimage.convolve(np.ones(values.shape), weights, mode="constant")
        if min(abs(weights.sum()), np.abs(inside).min(initial=np.inf)) <= 1e-9 * np.abs(weights).sum():
            raise UsageError("the kernel, or the part of it inside the image, sums to zero; choose another boundary")
        result *= weights.sum() / inside
    return result
