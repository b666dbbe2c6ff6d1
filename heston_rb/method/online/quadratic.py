"""The reduced system of a quadratically nonlinear problem."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from heston_rb.base.arrays import Array
from heston_rb.method.online.system import Solution


@dataclass(frozen=True)
class QuadraticSystem:
    """In an orthonormal basis of Y' the residual is

        sum_q theta_q linear[q] y + quadratic y y / 2.

    The first `fixed` coefficients are data. Expanding y y between them and the rest gives the
    paper's split: a term in the initial value alone, two that are linear, and one quadratic.
    Its norm is an indicator of the error, not a bound.
    """

    linear: Array
    quadratic: Array
    fixed: int

    @property
    def width(self) -> int:
        """The number of a solution's coefficients."""
        return int(self.linear.shape[2])

    def solve(self, thetas: Array, data: Array) -> Solution:
        """Minimise the residual by Levenberg-Marquardt, from the solution of the linear part."""
        solved = [self._minimise(theta, given) for theta, given in zip(thetas, data, strict=True)]
        residuals = np.array([residual for _, residual in solved])
        return Solution(np.array([y for y, _ in solved]), residuals, residuals)

    def _minimise(self, theta: Array, given: Array) -> tuple[Array, float]:
        matrix, fixed = np.tensordot(theta, self.linear, 1), self.fixed
        flat = self.quadratic.reshape(-1, matrix.shape[1])

        def slope(free: Array) -> Array:
            return np.asarray((flat @ np.concatenate([given, free])).reshape(matrix.shape))

        def residual(free: Array) -> Array:
            return np.asarray((matrix + slope(free) / 2) @ np.concatenate([given, free]))

        free = -np.linalg.lstsq(matrix[:, fixed:], matrix[:, :fixed] @ given)[0]
        if len(free):
            free = least_squares(
                residual, free, lambda w: (matrix + slope(w))[:, fixed:], method="lm"
            ).x
        return np.concatenate([given, free]), float(np.linalg.norm(residual(free)))
