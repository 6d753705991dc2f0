"""Rigid transforms in the plane. A point is the complex number y + ix, counted from the centre of the frame."""

import cmath
from typing import Any, NamedTuple

import numpy as np


class Transform(NamedTuple):
    """A turn about the centre, anticlockwise on a screen and in radians, and then a shift. Both may be arrays."""

    shift: Any = 0j
    angle: Any = 0.0

    def of(self, point: Any) -> Any:
        return _turn(self.angle) * point + self.shift

    def after(self, first: "Transform") -> "Transform":
        return Transform(self.of(first.shift), self.angle + first.angle)

    def inverse(self) -> "Transform":
        return Transform(-_turn(-self.angle) * self.shift, -self.angle)

    def at(self, index: Any) -> "Transform":
        return Transform(self.shift[index], self.angle[index])

    def displacement(self, radius: float) -> Any:
        """About how far it takes a point that lies `radius` from the centre."""
        return abs(abs(self.shift) + 1j * (radius * wrapped(self.angle)))


def _turn(angle: Any) -> Any:
    """Without numpy for one angle, which is several times as fast."""
    return cmath.rect(1, angle) if isinstance(angle, float) else np.exp(1j * angle)


def wrapped(angle: Any) -> Any:
    """The same direction, between -π and π."""
    return (angle + np.pi) % (2 * np.pi) - np.pi


def centre_of(shape: tuple[int, ...]) -> complex:
    return complex(shape[0] - 1, shape[1] - 1) / 2
