"""Normal equations that are banded but for a few dense columns, and their solution within bounds."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import blas, lapack

_USUAL_EXCHANGES = 2
_MOST_EXCHANGES = 20


class Quadratic(NamedTuple):
    """The quadratic 2 gᵀs + sᵀ(H + UUᵀ)s in a step s, where H = [[band, border], [borderᵀ, corner]].

    Attributes:
        band: A symmetric banded matrix in LAPACK's lower form.
        gradient: g.
        dense: U, a column for each residual that depends on every unknown.
    """

    band: np.ndarray
    border: np.ndarray
    corner: np.ndarray
    gradient: np.ndarray
    dense: np.ndarray

    @property
    def scales(self) -> np.ndarray:
        """What damping adds to the diagonal of H. The dense unknowns get more: the nonlinearity is mostly theirs."""
        diagonal = np.abs(np.append(self.band[0], 100 * self.corner.diagonal()))
        return np.where(diagonal != 0, diagonal, 1.0)

    def times(self, step: np.ndarray) -> np.ndarray:
        """(H + UUᵀ) `step`."""
        head = step[: len(self.border)]
        tail = step[len(self.border) :]
        upper = blas.dsbmv(len(self.band) - 1, 1.0, self.band, head, lower=1) + self.border @ tail
        return np.append(upper, head @ self.border + self.corner @ tail) + self.dense @ (step @ self.dense)

    def solve(self, right: np.ndarray, free: np.ndarray, damping: float) -> np.ndarray:
        """Solve for the `free` unknowns, with the others 0 and `damping` × `scales` added to the diagonal."""
        size = len(self.border)
        width = len(self.band)
        head = free[:size]
        tail = free[size:]
        diagonal = np.append(self.band[0], self.corner.diagonal())
        diagonal += damping * self.scales
        band = self.band.copy(order="F")
        if not head.all():
            band *= (sliding_window_view(np.append(head, np.ones(width - 1, bool)), width) & head[:, None]).T
        band[0] = np.where(head, diagonal[:size], 1.0)
        border = self.border * head[:, None] * tail
        corner = self.corner * np.outer(tail, tail)
        np.fill_diagonal(corner, np.where(tail, diagonal[size:], 1.0))
        factor, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        if failed:
            raise np.linalg.LinAlgError
        sides = np.column_stack([right, self.dense]) * free[:, None]
        halves = lapack.dtbtrs(factor, np.hstack([border, sides[:size]]), uplo="L")[0]
        coupling = halves[:, : tail.size]
        rest = halves[:, tail.size :]
        _, lower, failed = lapack.dposv(corner - coupling.T @ coupling, sides[size:] - coupling.T @ rest)
        if failed:
            raise np.linalg.LinAlgError
        solved = np.vstack([lapack.dtbtrs(factor, rest - coupling @ lower, uplo="L", trans="T")[0], lower])
        if not (count := self.dense.shape[1]):
            return solved[:, 0]
        inner = self.dense.T @ solved  # Woodbury's identity
        return solved[:, 0] - solved[:, 1:] @ np.linalg.solve(np.eye(count) + inner[:, 1:], inner[:, 0])

    def step(self, low: np.ndarray, high: np.ndarray, damping: float) -> tuple[np.ndarray, float]:
        """The damped minimum between `low` and `high`, and the fall that it promises.

        The bounds that hold are found by the primal-dual active set method (Hintermüller, Ito & Kunisch 2002).
        That search is cut short once it has a fall above 1, so the step is exact only near the minimum.
        """
        at_low = (low == 0) & (self.gradient > 0)
        at_high = (high == 0) & (self.gradient < 0)
        best = np.zeros_like(low)
        most = 0.0
        for exchange in range(_MOST_EXCHANGES):
            free = ~(at_low | at_high)
            step = np.where(at_low, low, np.where(at_high, high, 0.0))
            step += self.solve(-self.gradient - (self.times(step) if step.any() else 0), free, damping)
            inside = np.clip(step, low, high)
            product = self.times(step)
            fall = -inside @ (2 * self.gradient + (product if np.array_equal(inside, step) else self.times(inside)))
            if fall > most:
                best = inside
                most = fall
            slope = self.gradient + product + damping * self.scales * step
            next_low = np.where(at_low, slope > 0, step < low)
            next_high = np.where(at_high, slope < 0, step > high)
            if not np.isfinite(fall):
                raise np.linalg.LinAlgError
            if np.array_equal(next_low, at_low) and np.array_equal(next_high, at_high):
                return best, most
            if exchange >= _USUAL_EXCHANGES and most > 1:  # far from the minimum, a good step will do
                break
            at_low = next_low
            at_high = next_high
        if most < 1e-3:  # an unsettled search must not pass for a minimum
            raise np.linalg.LinAlgError
        return best, most
