"""Small problems drawn at random: the truth against dense algebra, each bound against the error.

HESTON_RB_DRAWS=500 draws more of them.
"""

from dense_problem import DenseProblem

# isort: split
import os
import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem, geometry, mesh
from mpi4py import MPI

import heston_rb as hr
from heston_rb import method
from heston_rb.method.online.points import Points

DRAWS = int(os.environ.get("HESTON_RB_DRAWS", "6"))
BOX = method.Box.of(a=(0.5, 1.2), b=(-0.6, 0.6))
# The cell, the element, and the range of cells along a side.
ELEMENTS = [
    ("interval", ("Lagrange", 1), (3, 16)),
    ("interval", ("Discontinuous Lagrange", 1), (3, 8)),
    ("triangle", ("Lagrange", 1), (3, 5)),
    ("interval", ("Lagrange", 3), (2, 6)),
    ("quadrilateral", ("Lagrange", 2), (2, 3)),
    ("triangle", ("Discontinuous Lagrange", 1), (2, 3)),
    ("tetrahedron", ("Lagrange", 1), (2, 3)),
]
COEFFICIENTS = [
    None,
    lambda mu: mu["a"],
    lambda mu: mu["a"] ** 2,
    lambda mu: 1 + mu["a"] * mu["b"],
]
# Without basis functions, or with few, the bounds are tried on large errors too.
pytestmark = pytest.mark.filterwarnings("ignore:the .*(greedy|interpolation).* stopped")


def one_of(rng, choices):
    return choices[rng.integers(len(choices))]


def draw_space(rng, cell, element, cells):
    count, comm = int(rng.integers(*cells)), MPI.COMM_WORLD
    if cell == "interval":
        domain = mesh.create_unit_interval(comm, count)
    elif cell == "tetrahedron":
        domain = mesh.create_unit_cube(comm, count, count, count)
    else:
        domain = mesh.create_unit_square(comm, count, count, getattr(mesh.CellType, cell))
    domain.geometry.x[:] **= rng.uniform(1, 1.6)
    return fem.functionspace(domain, element)


def draw_time(rng):
    count, horizon = int(rng.integers(1, 7)), 10 ** rng.uniform(-1.5, 0)
    uniform = method.TimeGrid.uniform(horizon, count)
    uneven = method.TimeGrid(
        uniform.steps * rng.uniform(0.3, 1.7, count),
        rng.choice([0.5, 0.6, 1.0], count),
        rng.uniform(0.3, 2, count),
    )
    return one_of(rng, [uniform, uniform, uniform.damped().weighted(0.1, 0.7), uneven])


def draw_profile(rng, time):
    """The jump stands on the middle of a step, where rounding would decide."""
    jump = one_of(rng, time.nodes[:-1] + time.steps / 2)
    return one_of(rng, [None, None, lambda t: 1 + np.sin(5 * t) / 2, lambda t: 1 + (t >= jump)])


def draw_problem(rng, kind):
    space, time = draw_space(rng, *kind), draw_time(rng)
    domain, u, z = space.mesh, ufl.TrialFunction(space), ufl.TestFunction(space)
    x, normal = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)

    def constant(low, high):
        return fem.Constant(domain, rng.uniform(low, high))

    def jump(w):
        return ufl.jump(w, normal)

    mass = (1 + constant(0, 2) * x[0]) * u * z * ufl.dx
    energy = diffusion = ufl.inner(ufl.grad(u), ufl.grad(z)) * ufl.dx
    is_discontinuous = kind[1][0] != "Lagrange"
    if is_discontinuous:
        size = ufl.avg(ufl.CellDiameter(domain))
        energy += constant(15, 30) / size * ufl.inner(jump(u), jump(z)) * ufl.dS
        fluxes = (ufl.inner(ufl.avg(ufl.grad(v)), jump(w)) for v, w in ((u, z), (z, u)))
        diffusion = energy - sum(fluxes) * ufl.dS
    optional = [
        constant(-2, 2) * u.dx(0) * z * ufl.dx,
        constant(-1, 3) * u * z * ufl.dx,
        constant(0, 2) * u * z * ufl.ds,
        constant(0, 0.01) * ufl.jump(u.dx(0)) * ufl.jump(z.dx(0)) * ufl.dS,
    ]
    is_steady = rng.random() < 0.4

    def term(form, coefficients):
        profile = None if is_steady else draw_profile(rng, time)
        return method.Term(form, one_of(rng, coefficients), profile)

    terms = [term(diffusion, COEFFICIENTS)]
    terms += [term(f, [*COEFFICIENTS, lambda mu: mu["b"]]) for f in optional if rng.random() < 0.6]
    loads = [constant(-3, 3) * x[0] * z * ufl.dx, constant(-1, 1) * z * ufl.ds]
    ends = [None, lambda x: np.isclose(x[0], 0), lambda x: np.isclose(x[0] * (1 - x[0]), 0)]
    boundary = one_of(rng, ends)
    return method.ParabolicProblem(
        space=space,
        mass=mass,
        energy=energy + constant(0.5, 2) * u * z * ufl.dx,
        terms=terms,
        sources=[term(f, [None, lambda mu: np.exp(mu["b"])]) for f in loads if rng.random() < 0.4],
        boundary=boundary,
        time=time,
    )


def bump(x, mu, exp=np.exp):
    return 0.5 + exp(-3 * mu["a"] * (x[0] - 0.5 - mu["b"]) ** 2)


def with_fields(rng, problem):
    """A further diffusion, and perhaps a convection and a source, each times a field."""
    u, z = ufl.TrialFunction(problem.space), ufl.TestFunction(problem.space)
    dx = ufl.dx(metadata={"quadrature_degree": 6})

    def term(form):
        return method.Term(form, one_of(rng, COEFFICIENTS), draw_profile(rng, problem.time), bump)

    forms = [ufl.inner(ufl.grad(u), ufl.grad(z)) * dx, (u.dx(0) + u) * z * dx]
    return replace(
        problem,
        terms=[*map(term, forms[: rng.integers(1, 3)]), *problem.terms],
        sources=[*[term((z + z.dx(0)) * dx)] * rng.integers(2), *problem.sources],
    )


def with_mass_terms(rng, problem):
    """The second is not symmetric."""
    u, z = ufl.TrialFunction(problem.space), ufl.TestFunction(problem.space)
    upwind = fem.Constant(problem.space.mesh, rng.uniform(0, 0.01)) * u * z.dx(0) * ufl.dx
    terms = [
        method.Term(problem.mass, one_of(rng, COEFFICIENTS)),
        method.Term(upwind, lambda mu: mu["b"]),
    ]
    return replace(problem, mass_terms=terms[: rng.integers(1, 3)])


def draw_outputs(rng, dense):
    """Each `Output`, and a function that reads it from a whole trajectory."""
    space, time = dense.problem.space, rng.uniform(0, dense.times[-1])
    form, point = ufl.TestFunction(space) * ufl.dx, rng.uniform(0, 1, space.mesh.geometry.dim)
    weights, times = dense.vector(form), [time, rng.choice(dense.times), dense.times[-1]]
    outputs = {
        "mean": method.Output(form=form, time=time),
        "mean by its dual": method.Output(form=form, dual_tolerance=10 ** rng.uniform(-4, 0)),
        "means by duals": method.Output(
            form=form, time=times, dual_tolerance=10 ** rng.uniform(-4, 0)
        ),
        "point": method.Output(at=point),
        "point by its dual": method.Output(at=point, dual_tolerance=10 ** rng.uniform(-4, 0)),
    }

    def read(trajectory):
        at_point = value_at(dense, trajectory[-1], point)
        means = trajectory @ weights
        between = np.interp(times, dense.times, means)
        return np.array([between[0], means[-1], *between, at_point, at_point])

    return outputs, read


def flat(by_name):
    return np.concatenate(list(by_name.values()), axis=None)


def value_at(dense, values, point):
    function, padded = fem.Function(dense.problem.space), np.pad(point, (0, 3 - len(point)))[None]
    function.x.array[: len(values[dense.owned])] = values[dense.owned]
    function.x.scatter_forward()
    domain = function.function_space.mesh
    near = geometry.compute_collisions_points(geometry.bb_tree(domain, domain.topology.dim), padded)
    cells = geometry.compute_colliding_cells(domain, near, padded).links(0)[:1]
    found = dense.comm.allgather(function.eval(padded, cells).item() if len(cells) else None)
    return next(value for value in found if value is not None)


def widest_proof(truth):
    """A box that takes long is narrowed, so that no problem is left out."""
    box = BOX
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        while (stability := method.rigorous_stability(truth, box, budget=50)) is None:
            box = method.Box(box.names, (box.lower + box.centre) / 2, (box.upper + box.centre) / 2)
    return stability


def case_of(seed, truth, problem, stability, box):
    points = list(map(box.point, box.sample(12, seed, on_faces=0.4)))
    dense = DenseProblem(problem)
    return SimpleNamespace(
        seed=seed,
        truth=truth,
        dense=dense,
        stability=stability,
        points=points[:4],
        training=points[4:],
    )


def problem_of(seed):
    return draw_problem(np.random.default_rng(seed), ELEMENTS[seed % len(ELEMENTS)])


@pytest.fixture(scope="module", params=range(DRAWS))
def drawn(request):
    seed, rng = request.param, np.random.default_rng([request.param, 2])
    problem = with_mass_terms(rng, problem_of(seed)) if seed % 3 == 2 else problem_of(seed)
    with method.Truth(problem) as truth:
        stability = widest_proof(truth)
        yield case_of(seed, truth, problem, stability, stability.box)


def test_the_truth_is_that_of_dense_algebra(drawn):
    require_dense_solution(drawn.truth, drawn.dense, drawn.points[0], drawn.seed)


def require_dense_solution(truth, dense, mu, seed):
    initial = np.random.default_rng(seed).standard_normal(dense.size)
    exact, found = dense.solve(mu, initial), method.solve(truth, mu, initial[dense.owned])
    np.testing.assert_allclose(dense.whole(found), exact, atol=1e-10 * np.abs(exact).max())
    assert method.trial_norm(truth, found * truth.free) == pytest.approx(dense.norm(exact))


def test_no_stability_constant_exceeds_the_exact_one(drawn):
    exact = [drawn.dense.inf_sup(mu) for mu in drawn.points]
    assert all(0 < drawn.stability(mu) <= b for mu, b in zip(drawn.points, exact, strict=True))
    assert 0.99 * exact[0] <= method.inf_sup(drawn.truth, drawn.points[0]) <= exact[0]


@pytest.mark.parametrize("seed", range(DRAWS))
def test_no_analytic_bound_exceeds_the_exact_constant(seed):
    """They are the paper's, for Crank-Nicolson and an operator that is constant in time."""
    problem, mu = problem_of(seed), BOX.point(BOX.sample(1, seed)[0])
    problem = replace(
        problem,
        terms=[replace(term, profile=None) for term in problem.terms],
        time=method.TimeGrid.uniform(problem.time.nodes[-1], len(problem.time)),
    )
    with method.Truth(problem) as truth:
        analytic = method.analytic_bounds(truth, mu)
    assert max(analytic.coercive_bound, analytic.time_bound) <= DenseProblem(problem).inf_sup(mu)


def test_no_error_exceeds_its_bound(drawn):
    require_bounds_to_hold(drawn, exact_constant=drawn.dense.inf_sup)


@pytest.mark.parametrize("seed", range(DRAWS))
def test_no_error_exceeds_its_coercive_bound(seed):
    problem = problem_of(seed)
    with method.Truth(problem) as truth:
        case = case_of(seed, truth, problem, method.coercive_stability(truth, BOX), BOX)
        if case.stability is None:
            assert min(case.dense.coercivity(BOX.point(p)) for p in BOX.corners()) < 1e-10
            return
        for mu in [*case.points, *map(BOX.point, BOX.corners())]:
            assert case.stability.least <= case.stability(mu) <= case.dense.inf_sup(mu)
            assert proved_coercivity(case.stability, mu) <= case.dense.coercivity(mu)
        require_bounds_to_hold(case)


@pytest.mark.parametrize("seed", range(DRAWS))
def test_no_error_exceeds_its_bound_with_interpolated_fields(seed):
    rng = np.random.default_rng([seed, 3])
    problem = with_fields(rng, problem_of(seed))
    with method.Truth(problem) as exact:
        options = {"tolerance": 10 ** rng.uniform(-6, -1), "max_size": one_of(rng, [2, 4, 8])}
        truth = method.empirical_interpolation(exact, BOX, **options)
        case = case_of(seed, truth, problem, method.coercive_stability(truth, BOX), BOX)
        try:
            for mu in [*case.points, *case.training] if case.stability else ():
                case.stability(mu)
        except hr.CoverageError:
            # An operator that is barely coercive. Its bounds are tried with the exact constant.
            case.stability = None
        require_dense_solution(exact, case.dense, case.points[0], seed)
        require_bounds_to_hold(case, exact_constant=case.dense.inf_sup, has_fields=True)


def proved_coercivity(stability, mu):
    return stability.spectrum_at(Points.one(mu, BOX.names)).alpha[0]


def require_bounds_to_hold(case, exact_constant=None, has_fields=False):
    """Each bound, by the case's own stability constant and by the `exact_constant`."""
    truth, dense, rng = case.truth, case.dense, np.random.default_rng([case.seed, 1])
    is_homogeneous, is_coercive = rng.random() < 0.6, hasattr(case.stability, "spectrum")
    family = np.cos(np.outer([1, 2, 5], dense.points[0]) + dense.points[1])
    family *= dense.free if is_homogeneous else 1
    outputs, read = draw_outputs(rng, dense)
    modes = one_of(rng, [2, 3]) if is_homogeneous else 3
    reduced = method.reduce(
        *(truth, method.initial_pod(truth, family[:, dense.owned], modes), case.training),
        tolerance=10 ** rng.uniform(-6, -1),
        max_size=one_of(rng, [0, 2, 8, 40]),
        stability=case.stability,
        extension=one_of(rng, ["constant", "first-step"]) if is_homogeneous else "constant",
        outputs=outputs,
    )
    weights = rng.standard_normal((1, len(dense.times), dense.size))
    if not has_fields:
        any_output = method.output_bound(truth, case.stability, weights[..., dense.owned])
    for mu in [*case.points[:2], *reduced.chosen[:1]]:
        coefficients = rng.standard_normal(3)
        member = coefficients @ family
        rough = member + 10 ** rng.uniform(-3, 0) * rng.standard_normal(dense.size) * dense.free
        misfit = np.sqrt((rough - member) @ dense.mass @ (rough - member))
        # The exact constant leaves the bounds no slack, but for the rounding of this test.
        constants = [None] * bool(case.stability)
        constants += [exact_constant(mu) * (1 - 1e-9)] if exact_constant else []
        for initial, solution in (
            (member, reduced.solve(mu, coefficients)),
            (rough, reduced.solve(mu, coefficients, misfit=misfit)),
            (rough, reduced.solve(mu, initial=rough[dense.owned])),
        ):
            exact = dense.solve(mu, initial)
            error = exact - dense.whole(solution.trajectory())
            assert np.abs(error[:, ~dense.free]).max(initial=0) < 1e-9
            if not has_fields:
                assert abs(np.vdot(weights, error)) <= any_output(mu, solution.residual)[0]
            if is_coercive:
                alpha = proved_coercivity(case.stability, mu)
                assert dense.energy_norm(error * dense.free, alpha) <= solution.energy_bound()
            gaps = np.abs(read(exact) - flat(solution.outputs))
            for stability in constants:
                assert dense.norm(error) <= solution.error_bound(stability)
                assert (gaps <= flat(solution.output_bounds(stability))).all()
