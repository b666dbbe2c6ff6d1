"""Declared outputs and their bounds, against the truth and dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from problems import (
    BOX,
    dense,
    dense_inf_sup,
    free_part,
    integral,
    kronecker_system,
    sines,
    transport,
)

from heston_rb import method
from heston_rb.method.offline.output import heat_gains
from heston_rb.method.truth.outputs import weights_of

pytestmark = pytest.mark.filterwarnings("error")
TRAINING = [BOX.point(point) for point in BOX.sample(30, seed=0, on_faces=0.3)]
UNSEEN = [BOX.point(point) for point in BOX.sample(6, seed=1, on_faces=0.2)]
TIMES, PLACES = [0.0, 0.11, 0.3], [0.3, 0.5]
STATED = 0.1


def tent(x):
    return np.minimum(3 * x[0], 1.5 * (1 - x[0]))


def declared(truth):
    return {
        "mean": method.Output(form=integral(truth)),
        "grid": method.Output(at=np.c_[PLACES], time=TIMES),
        "sharp": method.Output(at=np.c_[PLACES], dual_tolerance=1e-4),
    }


def read(truth, trajectory):
    """The same outputs by numpy's interpolation and quadrature, which are exact for hats."""
    whole, x = truth.gather(trajectory), truth.gather(truth.points[0])
    at_places = np.array([np.interp(PLACES, x, row) for row in whole])
    grid = np.transpose([np.interp(TIMES, truth.time.nodes, column) for column in at_places.T])
    return {"mean": np.trapezoid(whole[-1], x), "grid": grid, "sharp": at_places[-1]}


@pytest.fixture(scope="module", params=["rigorous", "stated"])
def reduced(request, rich_truth, rich_stability):
    return method.reduce(
        *(rich_truth, method.initial_pod(rich_truth, sines(rich_truth, 2)), TRAINING),
        tolerance=1e-4,
        stability=rich_stability if request.param == "rigorous" else STATED,
        outputs=declared(rich_truth),
    )


def test_outputs_are_those_of_the_trajectory_and_within_their_bounds(rich_truth, reduced):
    weights = np.array([1.0, -0.7])
    for mu in UNSEEN:
        assert dense_inf_sup(rich_truth, mu) > STATED
        solution = reduced.solve(mu, weights)
        own = read(rich_truth, solution.trajectory())
        exact = read(rich_truth, method.solve(rich_truth, mu, weights @ sines(rich_truth, 2)))
        for name, bound in solution.output_bounds().items():
            if name != "sharp":
                np.testing.assert_allclose(solution.outputs[name], own[name], atol=1e-13)
            assert np.all(np.abs(solution.outputs[name] - exact[name]) <= bound)
            assert np.all(bound < 1e-2)


def test_the_dual_solution_prices_the_misfit_of_a_new_initial_value(rich_truth, reduced):
    for mu in UNSEEN:
        solution, exact = reduced.solve(mu, initial=tent), method.solve(rich_truth, mu, tent)
        exact, bounds = read(rich_truth, exact), solution.output_bounds()
        errors = {name: np.abs(solution.outputs[name] - exact[name]) for name in exact}
        assert all(np.all(errors[name] <= bounds[name]) for name in exact)
        assert bounds["sharp"].max() < 1e-2 * bounds["grid"][-1].min()
        # What the modes miss shows in the plain output, far beyond the equation's own residual.
        assert errors["grid"][0].max() > reduced.solve(mu, [1.0, 1.0]).output_bounds()["grid"].max()


@pytest.mark.parametrize(("is_rich", "duals"), [(False, 2), (True, 6)])
def test_a_dual_serves_any_time_and_squares_the_bound(is_rich, duals, tmp_path):
    """Equal steps share one dual for each point. With a profile, each later time node has one."""
    terms = {"at": np.c_[PLACES], "time": TIMES}
    outputs = {
        "plain": method.Output(**terms),
        "sharp": method.Output(**terms, dual_tolerance=1e-4),
    }
    with method.Truth(transport(12, rich=is_rich)) as truth:
        initial, stability = (
            method.initial_pod(truth, sines(truth, 2)),
            method.coercive_stability(truth, BOX),
        )
        reduced = method.reduce(
            truth, initial, TRAINING, tolerance=1e-2, stability=stability, outputs=outputs
        )
        exact = [
            read(truth, method.solve(truth, mu, sines(truth, 2).sum(0)))["grid"] for mu in UNSEEN
        ]
    assert len(reduced._reduction.outputs[1].duals) == duals
    reduced.save(tmp_path / "light", basis=False)
    solution = method.load_reduced(tmp_path / "light").solve(UNSEEN, [1, 1])
    bounds = solution.output_bounds()
    assert (np.abs(solution.outputs["sharp"] - exact) <= bounds["sharp"]).all()
    assert (bounds["sharp"] < 1e-3 * bounds["plain"]).all()


def test_a_poor_dual_solution_keeps_its_share_of_the_bound(rich_truth, rich_stability):
    """From the worst gap there is, with the equation's own residual out of the way."""
    with method.Truth(replace(rich_truth.problem, sources=())) as truth:
        family = sines(truth, 1)
        reduced = method.reduce(
            *(truth, method.initial_pod(truth, family), TRAINING),
            tolerance=1e-2,
            stability=rich_stability,
            outputs={"sharp": method.Output(at=[0.3], dual_tolerance=0.3)},
            pod=False,
        )
        gaps = sines(truth, 11)[1:]
        for mu in UNSEEN[:3]:
            exact = [read(truth, method.solve(truth, mu, gap))["sharp"][0] for gap in gaps]
            errors = exact - reduced.solve(mu, initial=gaps).outputs["sharp"]
            solution = reduced.solve(mu, initial=errors @ gaps)
            assert solution.evolution_residual < 1e-12
            assert 0.01 < errors @ errors / solution.output_bounds()["sharp"] <= 1
            stated = reduced.solve(mu, initial=errors @ gaps, misfit=1.0).output_bounds()["sharp"]
            plain = reduced.solve(mu, [0.0], misfit=1.0).output_bounds()["sharp"]
            assert stated == pytest.approx(solution.output_bounds()["sharp"] + plain)


def test_the_product_of_the_two_residuals_is_attained():
    """On one free node, with one long implicit step, Cauchy-Schwarz is an equality."""
    space = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 2), ("Lagrange", 1))
    u, z = ufl.TrialFunction(space), ufl.TestFunction(space)
    laplace = u.dx(0) * z.dx(0) * ufl.dx
    problem = method.ParabolicProblem(
        space=space,
        mass=u * z * ufl.dx,
        energy=laplace,
        terms=[method.Term(laplace, lambda mu: mu["a"])],
        sources=[method.Term(z * ufl.dx)],
        boundary=lambda x: np.isclose(x[0] * (1 - x[0]), 0),
        time=method.TimeGrid(np.array([100.0]), np.ones(1), np.ones(1)),
    )
    box, mu = method.Box.of(a=(0.5, 1)), {"a": 0.75}
    with method.Truth(problem) as truth:
        reduced = method.reduce(
            *(truth, method.initial_pod(truth, np.zeros((1, 3))), [mu]),
            tolerance=1e9,
            stability=method.coercive_stability(truth, box),
            outputs={"middle": method.Output(at=[0.5], dual_tolerance=1e9)},
        )
        exact = method.solve(truth, mu, np.zeros(3))[-1].max()
        solution = reduced.solve(mu, [0.0])
    error = abs(exact - solution.outputs["middle"])
    assert 0.9 < error / solution.output_bounds()["middle"] <= 1


def test_the_dual_residual_has_the_inverse_weights(rich_truth):
    """Without basis functions the dual is M^-1 l times a profile whose step means are 0."""
    truth, mu, time = rich_truth, UNSEEN[0], rich_truth.time
    output = {"sharp": method.Output(at=[0.3], dual_tolerance=1e9)}
    initial = method.initial_pod(truth, sines(truth, 1))
    reduced = method.reduce(truth, initial, [mu], tolerance=1e-6, outputs=output)
    mass, energy = dense(truth, truth.mass), dense(truth, truth.energy)
    dual = np.linalg.solve(mass, free_part(truth, weights_of(truth, output)["sharp"].in_space[0]))
    profile = np.cumprod([1, *np.where(time.implicitness[::-1] == 1, 0, -1)])[::-1]
    residuals = np.outer(np.diff(profile) / time.steps, mass @ dual)
    squares = np.vecdot(residuals, np.linalg.solve(energy, residuals.T).T)
    solution = reduced.solve(mu, initial=tent)
    expected = np.sqrt(squares @ (time.steps / time.weights)) * solution.initial_residual
    assert solution.output_bounds(0.5)["sharp"] == pytest.approx(expected / 0.5, rel=1e-4)


def test_the_dual_of_a_point_reaches_its_tolerance_on_a_fine_mesh():
    with method.Truth(transport(2000)) as truth:
        reduced = method.reduce(
            *(truth, method.initial_pod(truth, sines(truth, 1)), TRAINING),
            tolerance=1e-4,
            outputs={"sharp": method.Output(at=[0.3], dual_tolerance=1e-4)},
        )
        all_misfit = reduced.solve(TRAINING, initial=sines(truth, 2)[1])
    assert (all_misfit.output_bounds(1.0)["sharp"] < 1.01e-4 * all_misfit.initial_residual).all()


def test_the_bound_for_a_stated_constant_covers_the_worst_error(rich_truth):
    """Its gain times sqrt(2) is at least the output's norm over errors that start from 0."""
    truth, outputs = rich_truth, {"mean": declared(rich_truth)["mean"]}
    (weights,) = weights_of(truth, outputs)["mean"]
    (gains,), (_, trial, _) = heat_gains(truth, [[weights]]), kronecker_system(truth, UNSEEN[0])
    later = slice(int(truth.total(truth.free.sum())), None)
    output = free_part(truth, weights).ravel()[later]
    norm = np.sqrt(output @ np.linalg.solve(trial[later, later], output))
    initial = method.initial_pod(truth, sines(truth, 1))
    reduced = method.reduce(truth, initial, TRAINING, tolerance=0.1, outputs=outputs)
    solution = reduced.solve(UNSEEN[0], [1.0])
    per_error = solution.output_bounds(0.2)["mean"] / solution.error_bound(0.2)
    assert per_error == pytest.approx(np.sqrt(2) * gains[0])
    assert norm <= per_error < 2 * norm
    # An error in the initial value counts once more, beside its share of the error in X.
    all_misfit = reduced.solve(UNSEEN[0], [1.0], misfit=1e6)
    assert all_misfit.output_bounds(1.0)["mean"] == pytest.approx(np.sqrt(3) * 1e6 * gains[0])


def test_the_bound_for_a_rigorous_constant_is_that_of_output_bound(rich_truth, rich_stability):
    truth, outputs = rich_truth, {"grid": declared(rich_truth)["grid"]}
    initial = method.initial_pod(truth, sines(truth, 1))
    reduced = method.reduce(
        truth, initial, TRAINING, tolerance=0.1, stability=rich_stability, outputs=outputs
    )
    weights = np.array(list(weights_of(truth, outputs)["grid"]))
    bound = method.output_bound(truth, rich_stability, weights)
    solutions = reduced.solve(UNSEEN, [1])
    expected = [bound(mu, r) for mu, r in zip(UNSEEN, solutions.residual, strict=True)]
    assert len(rich_stability.cells) > 1
    np.testing.assert_allclose(solutions.output_bounds()["grid"].reshape(-1, 6), expected)


def test_arrays_of_parameters_and_initial_values_broadcast(rich_truth, reduced):
    diffusion, speed = np.array([[[0.3]], [[0.9]]]), np.array([[-0.8], [0.1], [0.7]])
    starts = [tent, sines(rich_truth, 3)[2]]
    many = reduced.solve({"diffusion": diffusion, "speed": speed}, initial=starts)
    assert many.outputs["grid"].shape == (2, 3, 2, len(TIMES), len(PLACES))
    for i, j, k in np.ndindex(many.residual.shape):
        mu = {"diffusion": diffusion[i, 0, 0], "speed": speed[j, 0]}
        one = reduced.solve(mu, initial=starts[k])
        assert many.error_bound()[i, j, k] == pytest.approx(one.error_bound(), rel=1e-6)
        np.testing.assert_allclose(many.trajectory()[i, j, k], one.trajectory(), atol=1e-9)
        for name, bound in one.output_bounds().items():
            np.testing.assert_allclose(many.outputs[name][i, j, k], one.outputs[name], atol=1e-9)
            np.testing.assert_allclose(many.output_bounds()[name][i, j, k], bound, rtol=1e-2)


def test_more_parameters_than_are_solved_at_once_keep_their_order(reduced):
    points = BOX.sample(500, seed=2)
    means = reduced.solve(dict(zip(BOX.names, points.T, strict=True)), [1, 0]).outputs["mean"]
    singles = [reduced.solve(BOX.point(point), [1, 0]).outputs["mean"] for point in points[::37]]
    np.testing.assert_allclose(means[::37], singles, atol=1e-9)
