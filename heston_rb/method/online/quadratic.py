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

    @property
    def size(self) -> int:
        """N_1, the number of evolution basis functions."""
        return self.width - self.fixed

    def solve(
        self,
        thetas: Array,
        data: Array,
        theta_slopes: Array | None = None,
        data_slopes: Array | None = None,
    ) -> Solution:
        """Minimise the residual by Levenberg-Marquardt, from the solution of the linear part.

        Slopes [row, direction] of both inputs ask for the derivatives of the coefficients too.
        """
        solved = [self._minimise(theta, given) for theta, given in zip(thetas, data, strict=True)]
        found, residuals = (np.array(part) for part in zip(*solved, strict=True))
        if theta_slopes is None or data_slopes is None:
            return Solution(found, residuals, residuals)
        slopes = np.array(list(map(self._slopes, thetas, found, theta_slopes, data_slopes)))
        return Solution(found, residuals, residuals, slopes)

    def _slopes(self, theta: Array, y: Array, theta_slopes: Array, data_slopes: Array) -> Array:
        """Differentiates J^T r = 0, which holds for the residual r and its Jacobian J."""
        matrix, bend, fixed = np.tensordot(theta, self.linear, 1), self.quadratic @ y, self.fixed
        residual, jacobian = (matrix + bend / 2) @ y, matrix + bend
        hessian = jacobian.T @ jacobian + np.tensordot(residual, self.quadratic, 1)
        moved = np.tensordot(theta_slopes, self.linear, 1)
        loads = (moved @ y) @ jacobian + residual @ moved + data_slopes @ hessian[:fixed]
        free = -np.linalg.solve(hessian[fixed:, fixed:], loads[:, fixed:].T).T
        return np.hstack([data_slopes, free])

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
