"""Small problems drawn at random: the truth against dense algebra, each bound against the error.

HESTON_RB_DRAWS=500 draws more of them.
"""

from dense_problem import DenseProblem

# isort: split
import os
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem, geometry, mesh
from mpi4py import MPI

from heston_rb import method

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
pytestmark = pytest.mark.filterwarnings("ignore:the .*greedy.* stopped")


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


def draw_outputs(rng, dense):
    """Each `Output`, and a function that reads it from a whole trajectory."""
    space, time = dense.problem.space, rng.uniform(0, dense.times[-1])
    form, point = ufl.TestFunction(space) * ufl.dx, rng.uniform(0, 1, space.mesh.geometry.dim)
    weights = dense.vector(form)
    outputs = {
        "mean": method.Output(form=form, time=time),
        "mean by its dual": method.Output(form=form, dual_tolerance=10 ** rng.uniform(-4, 0)),
        "point": method.Output(at=point),
        "point by its dual": method.Output(at=point, dual_tolerance=10 ** rng.uniform(-4, 0)),
    }

    def read(trajectory):
        at_point = value_at(dense, trajectory[-1], point)
        means = trajectory @ weights
        return [np.interp(time, dense.times, means), means[-1], at_point, at_point]

    return outputs, read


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


@pytest.fixture(scope="module", params=range(DRAWS))
def drawn(request):
    seed = request.param
    problem = draw_problem(np.random.default_rng(seed), ELEMENTS[seed % len(ELEMENTS)])
    with method.Truth(problem) as truth:
        stability = widest_proof(truth)
        points = list(map(stability.box.point, stability.box.sample(12, seed, on_faces=0.4)))
        yield SimpleNamespace(
            seed=seed,
            truth=truth,
            dense=DenseProblem(problem),
            stability=stability,
            points=points[:4],
            training=points[4:],
        )


def test_the_truth_is_that_of_dense_algebra(drawn):
    truth, dense, mu = drawn.truth, drawn.dense, drawn.points[0]
    initial = np.random.default_rng(drawn.seed).standard_normal(dense.size)
    exact, found = dense.solve(mu, initial), method.solve(truth, mu, initial[dense.owned])
    np.testing.assert_allclose(dense.whole(found), exact, atol=1e-10 * np.abs(exact).max())
    assert method.trial_norm(truth, found * truth.free) == pytest.approx(dense.norm(exact))


def test_no_stability_constant_exceeds_the_exact_one(drawn):
    truth, time = drawn.truth, drawn.truth.time
    exact = [drawn.dense.inf_sup(mu) for mu in drawn.points]
    assert all(0 < drawn.stability(mu) <= b for mu, b in zip(drawn.points, exact, strict=True))
    assert 0.99 * exact[0] <= method.inf_sup(truth, drawn.points[0]) <= exact[0]
    is_steady = not any(term.profile for term in truth.problem.terms)
    if is_steady and (time.implicitness == 0.5).all() and (time.weights == 1).all():
        analytic = method.analytic_bounds(truth, drawn.points[0])
        assert max(analytic.coercive_bound, analytic.time_bound) <= exact[0]


def test_no_error_exceeds_its_bound(drawn):
    truth, dense, rng = drawn.truth, drawn.dense, np.random.default_rng([drawn.seed, 1])
    is_homogeneous = rng.random() < 0.6
    family = np.cos(np.outer([1, 2, 5], dense.points[0]) + dense.points[1])
    family *= dense.free if is_homogeneous else 1
    outputs, read = draw_outputs(rng, dense)
    reduced = method.reduce(
        truth,
        method.initial_pod(
            truth, family[:, dense.owned], one_of(rng, [2, 3]) if is_homogeneous else 3
        ),
        drawn.training,
        tolerance=10 ** rng.uniform(-6, -1),
        max_size=one_of(rng, [0, 2, 8, 40]),
        stability=drawn.stability,
        extension=one_of(rng, ["constant", "first-step"]) if is_homogeneous else "constant",
        outputs=outputs,
    )
    weights = rng.standard_normal((1, len(dense.times), dense.size))
    any_output = method.output_bound(truth, drawn.stability, weights[..., dense.owned])
    for mu in [*drawn.points[:2], *reduced.chosen[:1]]:
        coefficients = rng.standard_normal(3)
        member = coefficients @ family
        rough = member + 10 ** rng.uniform(-3, 0) * rng.standard_normal(dense.size) * dense.free
        misfit = np.sqrt((rough - member) @ dense.mass @ (rough - member))
        for initial, solution in (
            (member, reduced.solve(mu, coefficients)),
            (rough, reduced.solve(mu, coefficients, misfit=misfit)),
            (rough, reduced.solve(mu, initial=rough[dense.owned])),
        ):
            exact = dense.solve(mu, initial)
            error = exact - dense.whole(solution.trajectory())
            assert np.abs(error[:, ~dense.free]).max(initial=0) < 1e-9
            assert abs(np.vdot(weights, error)) <= any_output(mu, solution.residual)[0]
            gaps = np.abs(np.subtract(read(exact), list(solution.outputs.values())))
            # The exact constant leaves the bounds no slack, but for the rounding of this test.
            for stability in (None, dense.inf_sup(mu) * (1 - 1e-9)):
                assert dense.norm(error) <= solution.error_bound(stability)
                assert (gaps <= list(solution.output_bounds(stability).values())).all()
