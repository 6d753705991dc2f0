"""Where one channel's background, noise and brightest values lie."""

import math
from typing import NamedTuple

import numpy as np


class Histogram(NamedTuple):
    """Landmarks among one channel's values."""

    least: float  # both without outliers
    most: float
    background: float  # the median of the darker of Otsu's two classes
    noise: float  # its deviation
    split: float  # between the classes
    peak: float  # with most outliers
    dense: bool  # there is no dark background
    tail: tuple[float, float] | None  # in a dense volume, the range of rare things that stand out, faintest first


def histogram(values: np.ndarray) -> Histogram:
    values = np.sort(values)

    def at(share: float) -> float:
        return float(values[int(share * (values.size - 1))])

    least, most = (at(0.002), at(0.9995)) if at(0.002) < at(0.9995) else (at(0), at(1))
    if most == least:  # a constant volume shows, unless it is zero
        least, most = (most - abs(most), most) if most else (0.0, 1.0)
        return Histogram(least, most, least, 0, (least + most) / 2, most, False, None)
    # Otsu's split: the one that gives the greatest variance between the two classes.
    shares, before = ((values - least) / (most - least)).clip(0, 1), np.arange(1, values.size)
    separation = np.cumsum(shares - shares.mean())[:-1] ** 2 / (before * (values.size - before))
    count = int(np.argmax(separation)) + 1
    background, split = values[count // 2], (values[count - 1] + values[count]) / 2
    dense = bool(shares[values.size // 4] > 0.2 and (shares < 0.1).mean() < 0.15)
    # Quantiles of 0.16 and 0.84 lie one deviation from the middle of Gaussian noise.
    middle, spread, tail = at(0.5), (at(0.84) - at(0.16)) / 2, None
    extreme = max(at(0.0005), most, key=lambda end: abs(end - middle))
    if dense and abs(extreme - middle) > 4 * spread:  # noise alone reaches 3.3 deviations
        tail = middle + math.copysign(0.8 * spread, extreme - middle), extreme
    noise = background - values[int(0.16 * count)]
    return Histogram(least, most, background, noise, split, max(at(0.9999), most), dense, tail)


def noise_floor(values: np.ndarray, changes: np.ndarray, found: Histogram) -> tuple[float, float] | None:
    """The middle and the deviation of the values, if all but a few of them are noise or a plain background.

    `changes` are those to a neighbour. Noise differs as much from its neighbours as from its middle; a texture less.
    """
    low, middle, high, top = np.quantile(values, [0.16, 0.5, 0.84, 0.99]).tolist()
    spread, steps = (high - low) / 2, abs(changes[changes != 0])
    if not spread:  # a few counts on zero, perhaps
        usual = 2 * float(np.median(steps / 2)) if steps.size > values.size / 200 else 0.0  # halves cannot overflow
        return (middle, usual) if top == middle else None
    rough = np.quantile(abs(changes), 0.68) / math.sqrt(2) > 0.65 * spread
    dark_things = found.tail and found.tail[1] < middle
    return (middle, spread) if rough and top < middle + 4.5 * spread and not dark_things else None
