"""The description of a parabolic problem, term by term."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from heston_rb.base.arrays import Array, Mask
from heston_rb.method.spaces.box import Point, value_at
from heston_rb.method.spaces.nodal import finite_array
from heston_rb.method.spaces.timegrid import TimeGrid


@dataclass(frozen=True)
class Term:
    """coefficient(mu) * profile(t) * field(x, mu) * form. A missing factor is 1.

    Attributes:
        form: A UFL form: bilinear in an operator, linear in a source.
        coefficient: A function of the parameters, which come as a mapping by name.
        profile: A function of time.
        field: A function of the coordinates x[0], x[1], x[2] and the parameters, which multiplies
            the integrand of a form over cells. The term is then not affine: `solve` and `inf_sup`
            take it as it is, and all else needs `empirical_interpolation` first.

    Example:
        >>> diffusion = method.Term(truth.problem.energy, lambda mu: mu["diffusion"])
        >>> diffusion.coefficient(mu)
        0.5
    """

    form: Any
    coefficient: Callable[[Point], float] | None = None
    profile: Callable[[float], float] | None = None
    field: Callable[[Array, Point], Array] | None = None


@dataclass(frozen=True, kw_only=True)
class ParabolicProblem:
    """Find u(t) with mass(u', z) + sum of terms(u, z) = sum of sources(z) for all z.

    Attributes:
        space: A scalar Lagrange space of DOLFINx.
        mass: The UFL form of the inner product of H.
        energy: The UFL form of the inner product of V.
        terms: The operator's bilinear terms. Their profiles are taken at the middle of each step.
        time: The time steps.
        sources: Linear terms. Their profiles are integrated by the step's own rule, which for
            Crank-Nicolson is the trapezoidal one.
        boundary: A function of the coordinates. Where it holds, u keeps its initial value.
        degrees: The degree in each parameter at which `rigorous_stability` expands the
            coefficients. By default it reads the least one from their formulas.
        mass_terms: Bilinear terms without profiles, whose sum takes the place of `mass` in front of
            u'. It may depend on the parameters, and need not be symmetric. `mass` remains the
            inner product of H.

    Example:
        >>> old = truth.problem
        >>> heat = method.ParabolicProblem(
        ...     space=old.space, mass=old.mass, energy=old.energy, time=old.time,
        ...     terms=[method.Term(old.energy, lambda mu: mu["diffusion"])],
        ... )
        >>> heat.thetas({"diffusion": 0.5})
        array([1. , 0.5])
    """

    space: Any
    mass: Any
    energy: Any
    terms: Sequence[Term]
    time: TimeGrid
    sources: Sequence[Term] = ()
    boundary: Callable[[Array], Mask] | None = None
    degrees: Mapping[str, int] | None = None
    mass_terms: Sequence[Term] = ()

    @property
    def bilinear(self) -> dict[str, Term]:
        """The `terms` and then the `mass_terms`, under names such as "terms[0]"."""
        return _named("terms", self.terms) | _named("mass_terms", self.mass_terms)

    @property
    def linear(self) -> dict[str, Term]:
        """The `sources`, under names such as "sources[0]"."""
        return _named("sources", self.sources)

    @property
    def groups(self) -> list[int]:
        """Each bilinear term's place in `thetas`. Place 0 is 1, for all without a coefficient."""
        varies = [term.coefficient is not None for term in (*self.terms, *self.mass_terms)]
        return [
            place * own for place, own in zip(accumulate(map(int, varies)), varies, strict=True)
        ]

    def thetas(self, mu: Point) -> Array:
        varying = ((name, term) for name, term in self.bilinear.items() if term.coefficient)
        return np.array([1.0, *(_coefficient(term, mu, name) for name, term in varying)])

    def source_thetas(self, mu: Point) -> Array:
        return np.array([_coefficient(source, mu, name) for name, source in self.linear.items()])

    def term_profiles(self) -> Array:
        """Each bilinear term's factor in time: shape (step, term)."""
        return _profiles([*self.bilinear.values()], self.time.nodes[:-1] + self.time.steps / 2)

    def source_profiles(self) -> Array:
        """Each source's factor in time: shape (step, source)."""
        return self.time.mean(_profiles(self.sources, self.time.nodes))


def _named(group: str, terms: Sequence[Term]) -> dict[str, Term]:
    return {f"{group}[{place}]": term for place, term in enumerate(terms)}


def _profiles(terms: Sequence[Term], times: Array) -> Array:
    values = [[term.profile(t) if term.profile else 1.0 for term in terms] for t in times]
    return finite_array(values, "a time profile").reshape(len(times), len(terms))


def _coefficient(term: Term, mu: Point, name: str) -> float:
    return value_at(term.coefficient, mu, f"the coefficient of {name}") if term.coefficient else 1.0
