"""From flows between near slices to one change of shape for each slice, over the whole stack at once.

A flow holds both what cutting did to two slices and how the specimen differs between them. Cutting treats each slice
anew, while the specimen's changes add up along the stack. So each slice's change of shape is taken to be a small random
one, and the most probable are found: whatever would build up from slice to slice is then left to the specimen.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import splu

from voxkit.registration.flow import Flow
from voxkit.registration.point_maps import MatrixMap, grid_points, sample_grid

FIXED = -1  # stands for a slice that is right as it is: the reference, or one of the guide's
TERMS = {"similarity": 4, "affine": 6, "projective": 8, "elastic": 6}
# What each term adds to a matrix, in units of the frame's longer side, and how large it usually is.
_GENERATORS = np.array(
    [
        [0, 0, 1, 0, 0, 0, 0, 0, 0],
        [0, 0, 0, 0, 0, 1, 0, 0, 0],
        [0, -1, 0, 1, 0, 0, 0, 0, 0],
        [1, 0, 0, 0, 1, 0, 0, 0, 0],
        [1, 0, 0, 0, -1, 0, 0, 0, 0],
        [0, 1, 0, 1, 0, 0, 0, 0, 0],
        [0, 0, 0, 0, 0, 0, 1, 0, 0],
        [0, 0, 0, 0, 0, 0, 0, 1, 0],
    ],
    float,
).reshape(8, 3, 3)
_SPREADS = np.array([0.03, 0.03, 0.06, 0.025, 0.025, 0.025, 0.1, 0.1])
_BEND, _BEND_WIDTH = 0.01, 0.08  # the usual size of a bend, and of the area that bends together
_TRUST = 0.25  # the share of a flow's precision that is left beside the specimen's own change
_CAP, _OUTLIER = 3.0, 0.004  # the most that a node counts against the usual; the least error that is ever an outlier
_FEWEST, _BEYOND_CHANCE = 8, 6.0  # slices that can show a trend, and how much power makes it one
_SAME = 0.95  # the likeness of pictures of one scene, whose slow changes are the camera's
_ROUNDS, _STEPS = 4, 40


class FlowLink(NamedTuple):
    fixed: int
    moving: int
    flow: Flow


class Shapes(NamedTuple):
    """What belongs at p lies at H(p) + v(p). All are in pixels."""

    matrices: np.ndarray  # each slice's H, about the centre of the frame
    bends: np.ndarray  # each slice's v, at the flows' nodes
    misfits: np.ndarray  # for each link, how far the model usually is from its flow


class _Problem:
    """Its unknowns are each slice's terms and the cosine coefficients of its bend, in units of their usual size."""

    def __init__(
        self, links: Sequence[FlowLink], count: int, frame: tuple[int, int], model: str, stiffness: float
    ) -> None:
        self.count, self.frame, self.terms = count, frame, TERMS[model]
        self.nodes = links[0].flow.displacements.shape[1:]
        self.points = ((grid_points(self.nodes, frame) - (np.array(frame) - 1) / 2) / max(frame)).reshape(-1, 2)
        self.spreads = _SPREADS[: self.terms] / np.where(np.arange(self.terms) < 3, 1, stiffness)
        moves = _GENERATORS[: self.terms] @ np.c_[self.points, np.ones(len(self.points))].T
        self.basis = (moves[:, :2] - moves[:, 2:] * self.points.T).reshape(self.terms, -1) * self.spreads[:, None]
        ky, kx = (np.pi * np.arange(nodes) * max(frame) / side for nodes, side in zip(self.nodes, frame, strict=True))
        spectrum = (1 + (ky[:, None] ** 2 + kx**2) * _BEND_WIDTH**2 / 4) ** -3.0
        spectrum *= _BEND / stiffness / np.sqrt(np.mean(spectrum**2))
        self.spectrum = spectrum if model == "elastic" else None
        ends = sparse.vstack([sparse.eye_array(count), sparse.csr_array((1, count))], format="csr")
        self.differences = ends[[link.moving for link in links]] - ends[[link.fixed for link in links]]
        self.cosines = [fft.dct(np.eye(nodes), axis=0, norm="ortho") for nodes in self.nodes]
        self.size = self.terms + 2 * len(self.points) * (model == "elastic")

    def matrices(self, unknowns: np.ndarray) -> np.ndarray:
        return np.eye(3) + np.tensordot(unknowns[:, : self.terms] * self.spreads, _GENERATORS[: self.terms], 1)

    def bends(self, unknowns: np.ndarray) -> np.ndarray:
        if self.spectrum is None:
            return np.zeros((self.count, 2, *self.nodes))
        coefficients = unknowns[:, self.terms :].reshape(-1, 2, *self.nodes) * self.spectrum
        return self.cosines[0].T @ coefficients @ self.cosines[1]

    def displacements(self, unknowns: np.ndarray) -> np.ndarray:
        """(slice, 2, node)."""
        moved = np.array([(MatrixMap(matrix)(self.points) - self.points).T for matrix in self.matrices(unknowns)])
        return moved + self.bends(unknowns).reshape(moved.shape)

    def gather(self, errors: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """The pull on the unknowns of each link's (2, node) errors."""
        pulls = precision[:, :2] * errors[:, :1] + precision[:, 1:] * errors[:, 1:]
        pulls = self.differences.T @ pulls.reshape(len(pulls), -1)
        if self.spectrum is None:
            return pulls @ self.basis.T
        coefficients = self.cosines[0] @ pulls.reshape(-1, 2, *self.nodes) @ self.cosines[1].T * self.spectrum
        return np.c_[pulls @ self.basis.T, coefficients.reshape(self.count, -1)]

    def _exact_solver(self, precision: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """From the pull on each slice's terms to their change, while the bends stay."""
        basis = self.basis.reshape(self.terms, 2, -1)
        products = np.einsum("iap,jbp->abpij", basis, basis)
        products = np.stack([products[0, 0], products[0, 1] + products[1, 0], products[1, 1]])
        blocks = np.tensordot(precision, products, 2), np.arange(len(precision)), np.arange(len(precision) + 1)
        design = sparse.kron(self.differences, sparse.eye_array(self.terms), format="csr")
        exact = splu(sparse.csc_array(design.T @ sparse.bsr_array(blocks) @ design + sparse.eye_array(design.shape[1])))
        return lambda pull: exact.solve(pull.ravel()).reshape(pull.shape)

    def solve(self, precision: np.ndarray, pull: np.ndarray) -> np.ndarray:
        """The terms alone are solved exactly. With bends, that preconditions conjugate gradients."""
        exact = self._exact_solver(precision)
        if self.spectrum is None:
            return exact(pull)
        along = 2 - 2 * np.cos(np.pi * np.arange(self.count) / self.count) + (self.differences.sum(1) > 0).mean()
        damping = (
            1
            + along[:, None]
            * np.tile(self.spectrum.ravel() ** 2, 2)
            * precision[:, ::2].mean()
            * len(precision)
            / self.count
        )

        def eased(residual: np.ndarray) -> np.ndarray:
            bends = fft.idct(fft.dct(residual[:, self.terms :], axis=0, norm="ortho") / damping, axis=0, norm="ortho")
            return np.c_[exact(residual[:, : self.terms]), bends]

        found, direction, before = np.zeros_like(pull), np.zeros_like(pull), 1.0
        for _ in range(_STEPS):
            if (now := float((pull * (easy := eased(pull))).sum())) < 1e-6:
                break
            direction, before = easy + now / before * direction, now
            moves = direction[:, : self.terms] @ self.basis + self.bends(direction).reshape(self.count, -1)
            pushed = direction + self.gather((self.differences @ moves).reshape(len(precision), 2, -1), precision)
            length = now / (direction * pushed).sum()
            found, pull = found + length * direction, pull - length * pushed
        return found


def _measurements(flow: Flow, side: int) -> np.ndarray:
    """Displacements and their precision in units of `side`. A few sharp details must not outvote the rest."""
    trace = flow.precision[0] + flow.precision[2]
    usual = np.square(trace.sum() / (np.sqrt(trace).sum() + 1e-20)) + 1e-20
    return np.concatenate(
        [flow.displacements / side, flow.precision * (_TRUST * side**2 / (1 + trace / (_CAP * usual)))]
    )


def without_build_up(unknowns: np.ndarray) -> np.ndarray:
    """Cutting is as strong at every frequency along z. What the slow ones have far beyond that is the specimen's."""
    if len(unknowns) < _FEWEST:
        return unknowns
    spectrum = fft.dct(unknowns, axis=0, norm="ortho")
    power, slow = np.square(spectrum), slice(1, len(spectrum) // 2)
    spectrum[slow] *= np.minimum(_BEYOND_CHANCE * power[slow.stop :].mean(0) / (power[slow] + 1e-30), 1)
    return fft.idct(spectrum, axis=0, norm="ortho")


def solve_shapes(links: Sequence[FlowLink], count: int, frame: tuple[int, int], model: str, stiffness: float) -> Shapes:
    problem, side = _Problem(links, count, frame, model, stiffness), max(frame)
    measured = [_measurements(link.flow, side) for link in links]
    unknowns, nodes = np.zeros((count, problem.size)), grid_points(problem.nodes, frame).reshape(-1, 2)

    def compare(robust: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each link's errors, their precision, and their usual size."""
        moved = problem.displacements(unknowns)
        starts = np.concatenate([moved, np.zeros_like(moved[:1])])[[link.fixed for link in links]]
        seen = np.array([sample_grid(m, frame, nodes + side * at.T).T for m, at in zip(measured, starts, strict=True)])
        errors = seen[:, :2] - (problem.differences @ moved.reshape(count, -1)).reshape(starts.shape)
        lengths, say = np.hypot(errors[:, :1], errors[:, 1:]), seen[:, 2:3] + seen[:, 4:] + 1e-20
        usual = (lengths * say).sum(2, keepdims=True) / say.sum(2, keepdims=True)
        # What the model cannot follow, such as a tear, loses its say.
        return errors, seen[:, 2:] / (1 + robust * lengths**2 / (4 * usual**2 + _OUTLIER**2)), usual.ravel()

    for turn in range(_ROUNDS):
        errors, precision, misfits = compare(turn > 0)
        unknowns += problem.solve(precision, problem.gather(errors, precision) - unknowns)
    linked = sorted({end for link in links for end in link[:2]})
    if FIXED not in linked and np.median([link.flow.likeness for link in links]) < _SAME:
        before, weights = (
            problem.displacements(unknowns),
            abs(problem.differences.T) @ np.sqrt(precision[:, 0] + precision[:, 2]),
        )
        unknowns[linked, 3:] = without_build_up(unknowns[linked, 3:])
        for number, lost in zip(linked, (before - problem.displacements(unknowns))[linked], strict=True):
            roots = np.tile(np.sqrt(weights[number]), 2)  # the tissue as a whole stays where it was
            unknowns[number, :3] += np.linalg.lstsq((problem.basis[:3] * roots).T, lost.ravel() * roots)[0]
    units = np.array([side, side, 1.0])
    return Shapes(
        problem.matrices(unknowns) * np.outer(units, 1 / units), problem.bends(unknowns) * side, misfits * side
    )
