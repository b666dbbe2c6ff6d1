"""A lower bound of the inf-sup constant over a whole box, in the natural norm.

With the anchor a at the centre of a cell, beta(mu) >= beta(a) s(theta(mu)), where s is
`infsup.relative_stability`. Polynomial coefficients are a convex combination
theta(mu) = sum B_a(mu) theta_a of their Bernstein control points, and s is concave, so
s(theta(mu)) >= sum B_a(mu) s(theta_a). A cell whose control values are too small is halved.
"""

import itertools
import math
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from heston_rb.base.arrays import Array, Indices
from heston_rb.base.errors import InputError, warn_user
from heston_rb.method.offline.empirical import interpolated_fields
from heston_rb.method.offline.signature import signature_of
from heston_rb.method.online.stability import Cell, ProvedFor, StabilityConstant
from heston_rb.method.online.tracing import Trace, traced
from heston_rb.method.spaces.bezier import bernstein
from heston_rb.method.spaces.box import Box
from heston_rb.method.truth.discretisation import Truth
from heston_rb.method.truth.infsup import inf_sup, relative_stability
from heston_rb.method.truth.parallel import MeshGroups
from heston_rb.method.truth.problem import ParabolicProblem
from heston_rb.method.truth.stepping import Propagator

# A cell is halved while a control value is below this. The bounds grow like its inverse.
LEAST_CONTROL = 0.2
# Control points come from equally spaced values, which loses about six digits at this degree.
_MOST_DEGREE = 16
# The share of a coefficient's size by which rounding may move its polynomial.
_ROUNDING = 1e-9
_STATE_ONE = "call coercive_stability, or state a stability constant of your own"


def _traces(problem: ParabolicProblem, box: Box) -> dict[str, Trace]:
    """The operator's coefficients on symbols, by the names of their terms."""
    # A parameter that the box lacks gets its own message here.
    problem.thetas(box.point(box.centre))
    terms = problem.bilinear.items()
    return {name: traced(term.coefficient, box.names) for name, term in terms if term.coefficient}


def proved_for(truth: Truth, box: Box) -> ProvedFor:
    """What ties a proof on this box to its problem."""
    traces = _traces(truth.problem, box).values()
    return ProvedFor(
        signature=signature_of(truth, box.point(box.centre)),
        reads_any_name=any(trace.has_defaults or trace.lists_names for trace in traces),
    )


def require_box(box: Box) -> None:
    if not isinstance(box, Box):
        raise InputError("box must be a Box, such as Box.of(speed=(-1, 1))")


def _degrees(problem: ParabolicProblem, box: Box) -> list[int]:
    """For each parameter, a degree that no coefficient exceeds on the box."""
    varying = [name for name, (low, high) in box.ranges().items() if low < high]
    degrees = dict.fromkeys(box.names, 0)
    for term, trace in _traces(problem, box).items():
        if trace.formula is None:
            raise InputError(
                f"the coefficients are not polynomials that can be read: that of {term} has an "
                f"`if`, a table or the like. Write it in arithmetic alone, {_STATE_ONE}"
            )
        if (found := trace.formula.degrees(varying)) is None or max([0, *found]) > _MOST_DEGREE:
            raise InputError(
                f"the coefficients are not polynomials of a degree up to {_MOST_DEGREE}, as that "
                f"of {term} is none: choose parameters in which they are, {_STATE_ONE}"
            )
        degrees |= {name: max(degrees[name], d) for name, d in zip(varying, found, strict=True)}
    for name in varying if problem.degrees is not None else ():
        stated = (problem.degrees or {}).get(name, 0)
        if stated < degrees[name]:
            raise InputError(
                f"the coefficients are not polynomials of the stated degrees, as {name} has the "
                f"degree {degrees[name]}: leave `degrees` out"
            )
        degrees[name] = stated
    return list(degrees.values())


def control_points(problem: ParabolicProblem, box: Box) -> Array:
    """The Bernstein coefficients of theta(mu): one axis per parameter, then one for the terms."""
    width, degrees = box.upper - box.lower, _degrees(problem, box)
    grids = [np.linspace(0, 1, degree + 1) for degree in degrees]
    nodes = box.lower + np.array(list(itertools.product(*grids))) * width
    control = np.array([problem.thetas(box.point(node)) for node in nodes])
    control = control.reshape(*map(len, grids), -1)
    for axis, (degree, grid) in enumerate(zip(degrees, grids, strict=True)):
        inverse = np.linalg.inv(bernstein(degree, grid))
        control = np.moveaxis(np.tensordot(inverse, control, (1, axis)), 0, axis)
    probes = box.sample(8, seed=0)
    exact = np.array([problem.thetas(box.point(probe)) for probe in probes])
    fitted = np.transpose([Cell(box, term)(probes) for term in np.moveaxis(control, -1, 0)])
    if (np.abs(fitted - exact) > _ROUNDING * np.abs(exact).max(axis=0)).any():
        raise InputError(
            "the coefficients are not polynomials, or lose many digits: their values differ from "
            f"those of their formulas. Write them in plain arithmetic, {_STATE_ONE}"
        )
    return control


def rigorous_stability(
    truth: Truth, box: Box, *, budget: int = 200, team: MeshGroups | None = None
) -> StabilityConstant | None:
    """A lower bound of the inf-sup constant that holds on a whole box.

    For a coercive operator, `coercive_stability` is far quicker.

    Args:
        truth: The assembled problem, whose operator's coefficients must be polynomials in mu.
        box: The parameters to cover. It is tiled with cells, each with a proof of its own.
        budget: The most eigenproblems to solve.
        team: Groups of MPI ranks that share the eigenproblems, each with its own `truth`.

    Returns:
        The bound as a function of mu, or None, with a warning, if the budget does not suffice.

    Raises:
        InputError: If a coefficient is no polynomial, or the mass or the energy no inner product.

    Example:
        >>> stability = method.rigorous_stability(truth, box)
        >>> bool(0 < stability(mu) <= method.inf_sup(truth, mu))
        True
    """
    require_box(box)
    if interpolated_fields(truth.problem.bilinear):
        raise InputError(f"an interpolated field has no polynomial coefficients: {_STATE_ONE}")
    found = proved_stability(truth, box, budget, team or MeshGroups(truth.comm))
    if found is None:
        warn_user(
            f"no stability constant was proved within budget = {budget} eigenproblems: raise it, "
            "or narrow the box"
        )
        return None
    return replace(found, proved_for=proved_for(truth, box))


def proved_stability(
    truth: Truth, box: Box, budget: int, team: MeshGroups
) -> StabilityConstant | None:
    """A proved lower bound of the inf-sup constant, or None if the budget is too small."""
    cells: list[Cell] = []
    waiting, sizes = [box], team.agree(_term_sizes(truth))
    while waiting:
        cell = waiting.pop()
        points = control_points(truth.problem, cell)
        shape = points.shape[:-1]
        if budget < (len(waiting) + 1) * (math.prod(shape) + 1):
            return None
        values, spent = _control_values(truth, cell, points.reshape(-1, len(sizes)), sizes, team)
        budget -= spent
        if values is None:
            waiting += cell.halves(_widest_axis(points * sizes))
        else:
            anchor = team.agree(inf_sup(truth, cell.point(cell.centre), basis=32))
            cells.append(Cell(cell, anchor * values.reshape(shape), anchor))
            budget -= 1
    return StabilityConstant(box, tuple(cells), ())


def _control_values(
    truth: Truth, cell: Box, points: Array, sizes: Array, team: MeshGroups
) -> tuple[Array | None, int]:
    """The relative stability of each point, or None at the first poor one; and the work spent."""
    centre = truth.problem.thetas(cell.point(cell.centre))
    order = _farthest_first(points, centre, sizes)
    values = np.empty(len(points))
    with closing(Propagator(truth, centre, keep=True)) as anchor:
        for start in range(0, len(points), team.size):
            batch = order[start : start + team.size]
            found = team.map(partial(relative_stability, anchor), list(points[batch]))
            values[batch] = team.agree(found)
            if values[batch].min() < LEAST_CONTROL:
                return None, start + len(batch)
    return values, len(points)


def _farthest_first(points: Array, centre: Array, sizes: Array) -> Indices:
    return np.argsort(-np.linalg.norm((points - centre) * sizes, axis=1), kind="stable")


def least_control(truth: Truth, box: Box, count: int, team: MeshGroups) -> float:
    """The least relative stability of the `count` farthest control points: a guess at all."""
    sizes, centre = team.agree(_term_sizes(truth)), truth.problem.thetas(box.point(box.centre))
    points = control_points(truth.problem, box).reshape(-1, len(sizes))
    chosen = points[_farthest_first(points, centre, sizes)[:count]]
    with closing(Propagator(truth, centre, keep=True)) as anchor:
        return float(min(team.map(partial(relative_stability, anchor), list(chosen))))


def _term_sizes(truth: Truth) -> Array:
    """Rough continuity constants, by a few power iterations. They only guide the search."""
    sizes = np.zeros(max(truth.problem.groups, default=0) + 1)
    for group, term in zip(truth.problem.groups, truth.terms, strict=True):
        u, size = np.cos(truth.natural**2) * truth.free, 0.0
        for _ in range(6):
            u /= math.sqrt(truth.inner(u, truth.energy.apply(u))) or 1.0
            image = truth.riesz(term.apply(u))
            size = math.sqrt(truth.inner(image, truth.energy.apply(image)))
            u = truth.riesz(term.apply_transposed(image))
        sizes[group] += size
    return sizes


def _widest_axis(weighted: Array) -> int:
    """The parameter along which the operator changes most."""
    changes = [np.ptp(weighted, axis=axis).sum(-1).max() for axis in range(weighted.ndim - 1)]
    return int(np.argmax(changes))


def sampled_stability(
    truth: Truth, box: Box, points: Array, *, team: MeshGroups | None = None
) -> StabilityConstant:
    """The inf-sup constants at `points`. Nothing is proved about the rest of the box."""
    team = team or MeshGroups(truth.comm)
    found = team.map(lambda p: inf_sup(truth, box.point(p), tolerance=0.05, basis=8), list(points))
    return StabilityConstant(box, (), tuple(found))
