"""Telling the tissue in a photograph from its ground, and from slide edges, labels, rulers and lines."""

import dataclasses
import math

import numpy as np
from scipy import ndimage

_SIDE = 512  # the longest of the copy that is searched
_SMALLEST_SIDE = 32
_PLAIN = 0.15  # the most that a ground varies, against the tissue's contrast
_PALEST = 0.25  # of the tissue's usual contrast
_SMALLEST_PIECE = 0.01  # of the largest
_SQUARE = 0.65  # of an outline runs in two directions at right angles, if it is that of a slide or a label


@dataclasses.dataclass(frozen=True)
class Tissue:
    """The masks are those of the slice when it is binned by `step`."""

    step: int
    outline: np.ndarray  # with its holes
    body: np.ndarray  # the same with a narrow margin
    marks: np.ndarray  # lines and writing that lie over the body
    around: np.ndarray  # a ring of bare ground
    beside: np.ndarray  # all that is clear of the body
    stain: np.ndarray  # 0 on the ground and 1 on usual tissue
    bright_field: bool
    labelled: bool  # a label or a slide was seen

    @property
    def cluttered(self) -> bool:
        """Whether something that was made by hand lies beside the body."""
        slopes = ndimage.morphological_gradient(self.stain, 3)
        edges = self.beside & (slopes > max(0.08, 4 * float(np.median(slopes[self.around]))))
        return bool(self.labelled or (self.bright_field and edges.sum() > 4 * max(edges.shape)) or _has_line(edges))

    def enlarged(self, mask: np.ndarray, shape: tuple[int, ...], binning: int = 1) -> np.ndarray:
        """One of the masks for the slice binned by `binning`, which has this shape."""
        rows, columns = (
            np.minimum((np.arange(side) * binning + binning // 2) // self.step, have - 1)
            for side, have in zip(shape, mask.shape, strict=True)
        )
        return mask[rows][:, columns]

    def isolate(self, grey: np.ndarray, binning: int) -> None:
        """Make all but the tissue plain ground, and hide the marks on it."""
        ring = grey[self.enlarged(self.around, grey.shape, binning)]
        if (ring := ring[np.isfinite(ring)]).size:
            grey[~self.enlarged(self.body, grey.shape, binning)] = np.median(ring)
            grey[self.enlarged(self.marks, grey.shape, binning)] = np.nan


def shrunk(image: np.ndarray, step: int) -> np.ndarray:
    """The means of `step`×`step` pixels along the last two axes, as float32."""
    height, width = (side // step for side in image.shape[-2:])
    with np.errstate(over="ignore", invalid="ignore"):
        rows = image[..., : height * step, : width * step].reshape(*image.shape[:-2], height, step, -1)
        sums = rows.sum(-2, np.float32)
        return sum((sums[..., first::step] for first in range(1, step)), sums[..., ::step]) / np.float32(step**2)


def _grown(mask: np.ndarray, reach: int) -> np.ndarray:
    return ndimage.maximum_filter(mask, 2 * reach + 1)


def _filled(mask: np.ndarray) -> np.ndarray:
    outside, _ = ndimage.label(np.pad(~mask, 1, constant_values=True))
    return (outside != outside[0, 0])[1:-1, 1:-1]


def _solid(mask: np.ndarray, reach: int) -> np.ndarray:
    """Without what is thin."""
    return _grown(~_grown(~mask, reach), reach)


def _otsu(values: np.ndarray) -> float:
    values = np.sort(values[:: max(1, len(values) // 20_000)]).astype(float)
    below, sums = np.arange(1, len(values)), np.cumsum(values - values.mean())[:-1]
    return float(values[np.argmax(sums**2 / (below * (len(values) - below))) :][:2].mean())


def _is_rectangle(piece: np.ndarray) -> bool:
    """Whether a piece is one, as far as the frame shows it."""
    piece = piece[ndimage.find_objects(_grown(piece, 4).view(np.uint8))[0]]
    soft = ndimage.gaussian_filter(piece.astype(np.float32), 2)
    normals = (ndimage.sobel(soft, 0) + 1j * ndimage.sobel(soft, 1))[piece & _grown(~piece, 1)]
    degrees = np.bincount(np.rint(np.angle(normals, True)).astype(int) % 90, minlength=90)
    return bool(ndimage.convolve1d(degrees, np.ones(13, int), mode="wrap").max() > _SQUARE * len(normals))


def _has_line(edges: np.ndarray) -> bool:
    """By a Hough transform: whether many of these pixels lie in a row, and few beside it."""
    y, x = np.nonzero(edges)
    least, skip = 0.3 * min(edges.shape), len(y) // 3000 + 1
    if len(y) < least:
        return False
    for angle in np.arange(180) * math.pi / 180:
        across = y[::skip] * math.cos(angle) + x[::skip] * math.sin(angle)
        counts = np.pad(np.bincount(((across - across.min()) / 2).astype(int)), 4) * skip / 2
        peak = int(counts.argmax())
        if counts[peak] - 2 * max(counts[peak - 4], counts[peak + 4]) > least:
            return True
    return False


def _stained(smooth: np.ndarray, region: np.ndarray, reach: int) -> np.ndarray:
    """The solid parts of a region that are least like its rim."""
    rim = region & _grown(np.pad(~region, 1, constant_values=True), 2)[1:-1, 1:-1]
    distance = np.sqrt(np.square(smooth - np.median(smooth[:, rim], 1)[:, None, None]).sum(0))
    distance = ndimage.grey_opening(distance * region, 2 * reach + 1)
    # The root keeps a small, very dark piece from taking the upper class for itself.
    return np.sqrt(distance) > _otsu(np.sqrt(distance[region]))


def _pieces(mask: np.ndarray) -> list[np.ndarray]:
    """The largest first, without specks."""
    labels, _ = ndimage.label(mask)
    areas = np.bincount(labels.ravel())[1:]
    order = np.argsort(-areas, kind="stable")[:40]
    return [labels == number + 1 for number in order if areas[number] >= _SMALLEST_PIECE * areas.max()]


def _sorted_out(mask: np.ndarray, smooth: np.ndarray, ground: np.ndarray) -> tuple[np.ndarray, bool]:
    """The pieces that are tissue, and whether there were others: rectangles, or black ink beside a coloured stain."""
    pieces, least = _pieces(mask), mask.size / 500
    kept = [piece for piece in pieces if piece.sum() < least or not _is_rectangle(piece)]
    if not kept or kept[0].sum() < least:
        kept = pieces
    labelled = len(kept) < len(pieces)
    if len(smooth) == 3:
        contrasts = np.array([smooth[:, piece].mean(1) - ground for piece in kept])
        tints = np.ptp(contrasts, axis=1) / (np.abs(contrasts).max(1) + 1e-20)
        kept = [piece for piece, tint in zip(kept, tints, strict=True) if tints[0] < 0.3 or tint > 0.3 * tints[0]]
    return np.any(kept, 0), labelled


def _locate(smooth: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The most strongly stained tissue, and the region to look for more in: the frame, or a slide within it."""
    region = np.ones(smooth.shape[1:], bool)
    for _ in range(3):
        if not (pieces := _pieces(_filled(_stained(smooth, region, reach)))):
            return None
        inner = ~_grown(~pieces[0], reach + 1)
        if inner.mean() < 0.03 or not _is_rectangle(pieces[0]):
            break
        within = _stained(smooth, inner, reach)
        if not within.any() or np.ptp(np.percentile(smooth.sum(0)[inner & ~within], (25, 75))) > _PLAIN * abs(
            np.median(smooth.sum(0)[within]) - np.median(smooth.sum(0)[inner & ~within])
        ):
            break  # it is no slide, having no plain ground of its own
        region = inner
    return _sorted_out(np.any(pieces, 0), smooth[:1], np.zeros(1))[0], region


def quadratic(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The surface that fits each channel best. It stays flat in the ways that the weights leave open."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, side) for side in weights.shape), indexing="ij")
    terms = np.stack([np.ones_like(y), y, x, y * y, x * x, x * y]).reshape(6, -1)
    weighted = terms * weights.ravel() / (weights.sum() + 1e-20)
    system = weighted @ terms.T + np.diag([1e-12, 1e-4, 1e-4, 1e-3, 1e-3, 1e-3])
    return (np.linalg.solve(system, weighted @ values.reshape(len(values), -1).T).T @ terms).reshape(values.shape)


def fit_ground(values: np.ndarray, bare: np.ndarray, beside: np.ndarray) -> np.ndarray:
    """The light on the ground of a coarse (c, y, x) image.

    The fit grows outward from `beside` the tissue, over all that is `bare` and like what it has so far.
    """
    weights, reach = beside, max(bare.shape) // 8
    ground = np.zeros_like(values) + np.median(values[:, beside], 1)[:, None, None]
    for _ in range(4):
        errors = np.abs(values - ground).sum(0)
        weights = bare & (errors <= 3 * np.median(errors[weights])) & _grown(weights, reach)
        ground = quadratic(values, weights * 1.0)
    return ground


def _evenly_lit(stain: np.ndarray, bare: np.ndarray, ring: np.ndarray) -> np.ndarray:
    skip = max(stain.shape) // 48 + 1
    if not ring[::skip, ::skip].any():
        return stain
    light = fit_ground(stain[None, ::skip, ::skip], bare[::skip, ::skip], ring[::skip, ::skip])[0]
    return stain - ndimage.zoom(light, np.divide(stain.shape, light.shape), np.float32, 1)


def find_tissue(pixels: np.ndarray) -> Tissue | None:
    """In a (c, y, x) slice. None unless something solid lies on a plain ground, which may be bright or dark."""
    step = math.ceil(max(pixels.shape[1:]) / _SIDE)
    if min(pixels.shape[1:]) < _SMALLEST_SIDE * step:
        return None
    small = shrunk(pixels, step)
    if not (known := np.isfinite(small)).any() or not 0 < (span := float(np.ptp(small[known]))) < math.inf:
        return None
    small = (np.where(known, small, np.median(small[known][::7])) - small[known].min()) / np.float32(span)
    smooth, reach = ndimage.uniform_filter(small, (1, 3, 3)), max(2, round(max(small.shape) / 160))
    if not (located := _locate(smooth, reach)):
        return None
    core, region = located
    if (ring := _grown(core, 4 * reach) & ~_grown(core, reach) & region).sum() < 50:
        return None
    ground = np.median(smooth[:, ring], 1)
    colour = smooth[:, core].mean(1) - ground
    if not (strength := float(colour @ colour)):
        return None
    # What lies round a slide is mostly below 0.
    stain = ((smooth - ground[:, None, None]) * (colour / strength).astype(np.float32)[:, None, None]).sum(0)
    stain = _evenly_lit(stain, region & ~_grown(core, reach), ring)
    spread = 1.48 * float(np.median(np.abs(stain[ring])))
    if spread > _PLAIN or not (mask := _solid((stain > max(_PALEST, 3 * spread)) & region, reach)).any():
        return None
    mask, labelled = _sorted_out(mask, smooth, ground)
    body = _grown(_filled(_grown(mask, reach)), 1)
    if not (around := _grown(body, 2 * reach) & ~body & region).any():
        return None
    beside = ~_grown(body, reach)
    bright_field = bool(colour.sum() < 0)
    # Ink is dark in every colour, and a stain is not.
    ink = (-small.max(0) if bright_field else small.min(0)) / np.float32(math.sqrt(strength / len(small)))
    marks = _marks(ink, body, beside, reach)
    outline = ~_grown(~body, reach)
    return Tissue(step, outline, body, marks, around, beside, stain, bright_field, labelled or not region.all())


def _marks(stain: np.ndarray, body: np.ndarray, beside: np.ndarray, reach: int) -> np.ndarray:
    """What is thin on the tissue and stands out as the lines beside it do, and far more than its own detail."""
    thin = ndimage.white_tophat(stain, 2 * reach + 1)
    drawn = thin[beside & (thin > max(0.5, 5 * float(np.median(thin[body]))))]
    if len(drawn) < 0.3 * min(stain.shape):
        return np.zeros_like(body)
    return _grown(thin > max(0.4 * float(np.median(drawn)), 2 * float(np.percentile(thin[body], 85))), 1) & body
