"""The description of an affine parabolic problem."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from heston_rb.base.arrays import Array, Mask
from heston_rb.base.errors import InputError
from heston_rb.method.spaces.box import Point
from heston_rb.method.spaces.timegrid import TimeGrid


@dataclass(frozen=True)
class Term:
    """coefficient(mu) * profile(t) * form. A missing factor is 1."""

    form: Any
    coefficient: Callable[[Point], float] | None = None
    profile: Callable[[float], float] | None = None


@dataclass(frozen=True, kw_only=True)
class ParabolicProblem:
    """Find u(t) with mass(u', z) + sum of terms(u, z) = sum of sources(z) for all z.

    `space` is a scalar Lagrange space. `mass` and `energy` are the inner products of H and V.
    Where `boundary(x)` holds, u keeps its initial value. Profiles of terms are taken at the middle
    of each step; those of sources by the step's own rule, trapezoidal for Crank-Nicolson.
    `degrees` gives the coefficients' polynomial degree in each parameter, if they are polynomials:
    a rigorous stability bound over a box needs it.
    """

    space: Any
    mass: Any
    energy: Any
    terms: Sequence[Term]
    time: TimeGrid
    sources: Sequence[Term] = ()
    boundary: Callable[[Array], Mask] | None = None
    degrees: Mapping[str, int] | None = None

    @property
    def groups(self) -> list[int]:
        """Each term's place in `thetas`. Place 0 is 1: the time derivative and constant terms."""
        varying = np.cumsum([term.coefficient is not None for term in self.terms])
        return [int(n) if t.coefficient else 0 for n, t in zip(varying, self.terms, strict=True)]

    def thetas(self, mu: Point) -> Array:
        return _finite([1.0, *(t.coefficient(mu) for t in self.terms if t.coefficient)], mu)

    def source_thetas(self, mu: Point) -> Array:
        return _finite([s.coefficient(mu) if s.coefficient else 1.0 for s in self.sources], mu)

    def term_profiles(self) -> Array:
        """Shape (steps, terms)."""
        return _profiles(self.terms, self.time.nodes[:-1] + self.time.steps / 2)

    def source_profiles(self) -> Array:
        """Shape (steps, sources)."""
        return self.time.mean(_profiles(self.sources, self.time.nodes))


def _profiles(terms: Sequence[Term], times: Array) -> Array:
    values = [[term.profile(t) if term.profile else 1.0 for term in terms] for t in times]
    return np.array(values, dtype=float).reshape(len(times), len(terms))


def _finite(values: list[float], mu: Point) -> Array:
    if not np.isfinite(values).all():
        raise InputError(f"a coefficient is not finite at {dict(mu)}")
    return np.array(values, dtype=float)
