"""What the proofs of docs/errors.md assume is either made true, or checked."""

from dense_problem import DenseProblem
from problems import BOX, integral, interval, on_interval, sines, transport

# isort: split
import pickle
from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import DATA
from heston_rb.forms import norms

import heston_rb as hr
from heston_rb import method

TIME = method.TimeGrid.uniform(0.2, 10)
TRAINING = [BOX.point(point) for point in BOX.sample(10, seed=0)]
MU = {"diffusion": 0.5, "speed": 0.3}


def sine(x):
    return np.sin(np.pi * x[0])


def reduced_on(truth, training=TRAINING, **options):
    initial = method.initial_pod(truth, sines(truth, 1))
    return method.reduce(truth, initial, training, tolerance=1e-4, **options)


def heat(coefficient=None, time=TIME):
    space, u, z, _ = interval(20)
    return on_interval(space, time, [method.Term(norms.h1_seminorm(u, z), coefficient)])


def arguments(problem):
    return ufl.TrialFunction(problem.space), ufl.TestFunction(problem.space)


def test_a_term_on_interior_facets_is_assembled_whole():
    problem = heat()
    u, z = arguments(problem)
    penalty = method.Term(1e-3 * ufl.jump(u.dx(0)) * ufl.jump(z.dx(0)) * ufl.dS)
    problem = replace(problem, terms=[*problem.terms, penalty])
    dense = DenseProblem(problem)
    exact = dense.solve({}, sine(dense.points))[-1].max()
    with method.Truth(problem) as truth:
        middle = {"middle": method.Output(at=[0.5])}
        solution = reduced_on(truth, [{}], outputs=middle).solve({}, [1.0])
        bound = solution.output_bounds(method.inf_sup(truth, {}))["middle"]
    assert abs(solution.outputs["middle"] - exact) <= bound < 1e-3
    assert exact == pytest.approx(0.1373, abs=1e-4)


def test_interior_penalty_dg_converges_to_the_heat_equation():
    space = fem.functionspace(interval(20)[0].mesh, ("Discontinuous Lagrange", 2))
    u, z, n = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.FacetNormal(space.mesh)
    energy = norms.h1_seminorm(u, z) + 400 * ufl.jump(u) * ufl.jump(z) * ufl.dS
    fluxes = sum(ufl.dot(ufl.avg(ufl.grad(v)), ufl.jump(w, n)) for v, w in ((u, z), (z, u)))
    terms = [method.Term(energy - fluxes * ufl.dS)]
    problem = on_interval(space, method.TimeGrid.uniform(0.2, 200), terms)
    with method.Truth(replace(problem, energy=energy)) as truth:
        final = truth.gather(method.solve(truth, {}, sine)[-1])
    assert final.max() == pytest.approx(np.exp(-0.2 * np.pi**2), abs=1e-5)
    with method.Truth(problem) as broken, pytest.raises(hr.InputError, match="penalty on jumps"):
        method.inf_sup(broken, {})


def test_a_quadratic_term_on_interior_facets_is_assembled_whole():
    def quadratic(w, u, z):
        return 0.01 * ufl.avg(w) * ufl.jump(u.dx(0)) * ufl.jump(z.dx(0)) * ufl.dS

    problem = heat(time=method.TimeGrid.uniform(0.01, 1))
    dense, (_, z) = DenseProblem(problem), arguments(problem)
    with method.Truth(problem) as truth:
        trajectory = method.solve(truth, {}, sine, quadratic=quadratic)
        mean = truth.function(trajectory.mean(axis=0))
    first, second = dense.whole(trajectory)
    linear = dense.mass @ (second - first) / 0.01 + dense.terms[0] @ (first + second) / 2
    nonlinear = dense.vector(quadratic(mean, mean, z))
    np.testing.assert_allclose(linear[dense.free], -nonlinear[dense.free], atol=1e-12)


def test_what_changes_after_the_assembly_reaches_nothing():
    space, u, z, x = interval(20)
    speed, weight = (fem.Constant(space.mesh, 1.0) for _ in range(2))
    stiffness, state = fem.Function(space), {"profile": 1.0}
    stiffness.x.array[:] = 1.0
    energy = stiffness * u.dx(0) * z.dx(0) * ufl.dx
    drift = method.Term(speed * u.dx(0) * z * ufl.dx, profile=lambda t: state["profile"])
    terms, time = [method.Term(energy), drift], method.TimeGrid.uniform(0.2, 20)
    problem = replace(on_interval(space, time, terms), mass=weight * u * z * ufl.dx, energy=energy)

    def figures(truth):
        outputs = {"point": method.Output(at=[0.3], dual_tolerance=1e-5)}
        reduced = reduced_on(truth, [{}], stability=0.5, outputs=outputs)
        solution = reduced.solve({}, initial=sines(truth, 2)[1])
        projected = truth.gather(truth.project(x * (1 - x))).max()
        return [solution.outputs["point"], solution.output_bounds()["point"], projected]

    with method.Truth(problem) as untouched:
        expected = figures(untouched)
    with method.Truth(problem) as truth:
        speed.value, weight.value, stiffness.x.array[:], state["profile"] = 9.0, 2.0, 50.0, -3.0
        time.steps[:] *= 2
        terms.pop()
        assert figures(truth) == pytest.approx(expected, rel=1e-6)


NO_INNER_PRODUCTS = {
    "mass is not symmetric": lambda u, z, x: {"mass": u * (z + 0.05 * z.dx(0)) * ufl.dx},
    "energy is not symmetric": lambda u, z, x: {"energy": u.dx(0) * (z.dx(0) + z) * ufl.dx},
    "mass is not a norm": lambda u, z, x: {"mass": (x - 0.1) * u * z * ufl.dx},
    # Its diagonal is positive, and so is its value on the function that is 1 inside.
    "energy is not a norm": lambda u, z, x: {"energy": (u.dx(0) * z.dx(0) - 12 * u * z) * ufl.dx},
}


@pytest.mark.parametrize("words", NO_INNER_PRODUCTS)
def test_a_form_that_is_no_inner_product_is_solved_but_gives_no_norm(words):
    problem = transport(20)
    x = ufl.SpatialCoordinate(problem.space.mesh)[0]
    problem = replace(problem, **NO_INNER_PRODUCTS[words](*arguments(problem), x))
    dense = DenseProblem(problem)
    with method.Truth(problem) as truth:
        trajectory = method.solve(truth, MU, sine)
        exact = dense.solve(MU, sine(dense.points))
        np.testing.assert_allclose(dense.whole(trajectory), exact, atol=1e-9)
        for use in (
            lambda: reduced_on(truth),
            lambda: method.inf_sup(truth, MU),
            lambda: method.rigorous_stability(truth, BOX),
            lambda: method.analytic_bounds(truth, MU),
            lambda: method.trial_norm(truth, trajectory),
        ):
            with pytest.raises(hr.InputError, match=words):
                use()


@pytest.fixture(scope="module")
def proof():
    with method.Truth(transport(12)) as truth:
        return method.rigorous_stability(truth, BOX)


def with_first_term(problem, **changes):
    return replace(problem, terms=[replace(problem.terms[0], **changes), problem.terms[1]])


OTHER_PROBLEMS = {
    "horizon": ("time grid", lambda p: replace(p, time=method.TimeGrid.uniform(3.0, 8))),
    "weights": ("time grid", lambda p: replace(p, time=p.time.weighted(0.1, 1))),
    "mesh": ("mesh", lambda p: transport(13)),
    "boundary": ("boundary", lambda p: replace(p, boundary=lambda x: np.isclose(x[0], 0))),
    "energy": ("form", lambda p: replace(p, energy=2 * p.energy)),
    "mass": ("form", lambda p: replace(p, mass=2 * p.mass)),
    "term": ("form", lambda p: with_first_term(p, form=2 * p.energy)),
    "profile": ("time profile", lambda p: with_first_term(p, profile=np.cos)),
    "coefficient": (
        "coefficient",
        lambda p: with_first_term(p, coefficient=lambda mu: mu["diffusion"] / 2),
    ),
}


@pytest.mark.parametrize("change", OTHER_PROBLEMS)
def test_a_proof_serves_no_other_problem(proof, change, tmp_path):
    part, changed = OTHER_PROBLEMS[change]
    with method.Truth(changed(transport(12))) as truth:
        reduced_on(truth, outputs={"mean": integral(truth)}).save(tmp_path / "other")
        solution = method.load_reduced(tmp_path / "other").solve(MU, [1.0])
        for use in (
            lambda: reduced_on(truth, stability=proof),
            lambda: method.output_bound(truth, proof, np.ones((1, 9, truth.local_size))),
            lambda: solution.error_bound(proof),
            lambda: solution.output_bounds(proof),
        ):
            with pytest.raises(hr.InputError, match=f"proved for a problem with another .*{part}"):
                use()


def test_a_proof_serves_its_problem_made_anew_with_other_sources(proof):
    problem = transport(12)
    source = method.Term(arguments(problem)[1] * ufl.dx, lambda mu: mu["heating"])
    with method.Truth(replace(problem, sources=[source])) as truth:
        training = [mu | {"heating": 2.0} for mu in TRAINING]
        reduced = reduced_on(truth, training, stability=pickle.loads(pickle.dumps(proof)))
    solution = reduced.solve(MU | {"heating": 2.0}, [1.0])
    assert solution.error_bound(proof) == solution.error_bound() == solution.residual / proof(MU)


def test_a_problem_of_format_1_says_that_it_cannot_check_a_proof(proof):
    solution = method.load_reduced(DATA / "reduced-v1.hrp").solve(MU, [1.0])
    with pytest.warns(UserWarning, match="cannot be checked"):
        assert solution.error_bound(proof) == solution.residual / proof(MU)


def test_initial_modes_serve_no_other_mass_or_boundary():
    problem = transport(12)
    with method.Truth(replace(problem, boundary=None)) as truth:
        cut = method.initial_pod(truth, [sine, lambda x: 1e-3 * x[0]], 1)
    for words, other in (("another mass", 2 * problem.mass), ("truncated", problem.mass)):
        with (
            method.Truth(replace(problem, mass=other)) as truth,
            pytest.raises(hr.InputError, match=words),
        ):
            method.reduce(truth, cut, TRAINING, tolerance=0.1)


def test_a_small_member_keeps_its_boundary_values_beside_a_large_one():
    with method.Truth(transport(12)) as truth, pytest.raises(hr.InputError, match="truncated"):
        method.initial_pod(truth, [lambda x: 1e11 * x[0] * (1 - x[0]), lambda x: x[0]], 1)


@pytest.mark.parametrize(
    "coefficient",
    [
        lambda mu: np.where(abs(mu["k"] - 0.27) < 0.05, 0.02, 1),
        lambda mu: 0.02 if abs(mu["k"] - 0.27) < 0.001 else 1.0,
        lambda mu: 1 - 0.98 * np.exp(-(((mu["k"] - 0.27) / 0.001) ** 2)),
        lambda mu: 1 + mu["k"] ** 40,
    ],
)
@pytest.mark.parametrize("degrees", [None, {"k": 1}])
def test_a_coefficient_that_only_looks_like_a_polynomial_gets_no_proof(coefficient, degrees):
    with (
        method.Truth(replace(heat(coefficient), degrees=degrees)) as truth,
        pytest.raises(hr.InputError, match=r"not polynomials.*terms\[0\]"),
    ):
        method.rigorous_stability(truth, method.Box.of(k=(0, 1)))


@pytest.mark.parametrize(
    "coefficient",
    [
        lambda mu: mu["k"] * mu.get("scale", 1),
        lambda mu: mu["k"] * (mu["scale"] if "scale" in mu else 1),  # noqa: SIM401
        lambda mu: mu["k"] * {"scale": 1, **mu}["scale"],
    ],
)
@pytest.mark.filterwarnings("ignore:scale has no effect")
def test_a_parameter_that_the_box_lacks_gets_no_bound(coefficient):
    plain, scaled = {"k": 0.7}, {"k": 0.7, "scale": 0.01}
    with method.Truth(heat(coefficient, method.TimeGrid.uniform(0.2, 4))) as truth:
        stability = method.rigorous_stability(truth, method.Box.of(k=(0.5, 1)))
        reduced = reduced_on(truth, [plain], stability=stability)
        bound = method.output_bound(truth, stability, np.ones((1, 5, truth.local_size)))
        assert reduced.solve(plain, [1.0]).error_bound() < 1e-4
        for use in (
            lambda: stability(scaled),
            lambda: bound(scaled, 1.0),
            lambda: reduced.solve(scaled, [1.0]).error_bound(),
            lambda: reduced_on(truth, [scaled], stability=stability),
        ):
            with pytest.raises(hr.CoverageError, match=r"not proved for scale.*add it to the box"):
                use()
        wider = method.rigorous_stability(truth, method.Box.of(k=(0.5, 1), scale=(0.01, 0.02)))
        assert 0 < wider(scaled) <= DenseProblem(truth.problem).inf_sup(scaled)


def test_a_box_of_tiny_numbers_has_a_tiny_margin():
    with method.Truth(heat(lambda mu: 1e13 * mu["k"])) as truth:
        stability = method.rigorous_stability(truth, method.Box.of(k=(1e-13, 2e-13)))
    with pytest.raises(hr.CoverageError):
        stability({"k": 1e-15})


@pytest.mark.parametrize(
    ("words", "grid"),
    [
        ("positive", ([0.1, -0.1], [0.5, 0.5], [1, 1])),
        ("positive", ([0.1, 0.1], [0.5, 0.5], [1, 0])),
        (r"in \[0, 1\]", ([0.1, 0.1], [0.5, 2], [1, 1])),
        ("for each step", ([0.1, 0.1], [0.5], [1, 1])),
        ("not finite", ([0.1, np.inf], [0.5, 0.5], [1, 1])),
    ],
)
def test_a_time_grid_that_gives_no_norm_is_refused(words, grid):
    with pytest.raises(hr.InputError, match=words):
        method.Truth(heat(time=method.TimeGrid(*map(np.array, grid))))
