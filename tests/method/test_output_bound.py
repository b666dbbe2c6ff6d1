"""Each factor of |l(e)| <= |z|_Y beta(a) R / beta(mu) against dense algebra."""

from contextlib import closing

import numpy as np
import pytest
from problems import BOX, dense_inf_sup, free_part, kronecker_system, sines, transport

from heston_rb import method
from heston_rb.method.offline.evolution_space import EvolutionSpace
from heston_rb.method.offline.output import anchor_of, nodal_dual_grams

# isort: split
from petsc4py import PETSc

TIME = method.TimeGrid.graded(0.3, 0.3, 2).weighted(0.1, 0.6)
POINTS = [BOX.point(point) for point in BOX.sample(12, seed=3, on_faces=0.3)]
TRAINING = [BOX.point(point) for point in BOX.sample(30, seed=0, on_faces=0.2)]


@pytest.fixture(scope="module")
def truth():
    with method.Truth(transport(12, TIME)) as assembled:
        yield assembled


@pytest.fixture(scope="module")
def stability(truth):
    return method.rigorous_stability(truth, BOX)


def centre_of(stability, mu):
    cell = stability.cells[stability.cell_of(np.array([list(mu.values())]))[0]]
    return cell, cell.box.point(cell.box.centre)


def exact_gain(truth, mu, output):
    """sup |l(e)| / |B(mu) e|_Y', which some error attains."""
    system, _, dual = kronecker_system(truth, mu)
    z = np.linalg.solve(system.T, free_part(truth, output).ravel())
    return np.sqrt(z @ np.linalg.solve(dual, z))


def rough_outputs(truth):
    return np.cos(np.outer(np.arange(1, 2 * len(TIME) + 3), truth.natural) ** 2.0).reshape(
        2, len(TIME) + 1, -1
    )


def test_the_gain_is_the_dual_norm_times_the_anchors_constant(truth, stability):
    outputs = rough_outputs(truth)
    bound = method.output_bound(truth, stability, outputs)
    for cell, gains in zip(stability.cells, bound.gains, strict=True):
        centre = cell.box.point(cell.box.centre)
        assert 0.99 <= cell.anchor / dense_inf_sup(truth, centre) <= 1
        exact = [cell.anchor * exact_gain(truth, centre, output) for output in outputs]
        np.testing.assert_allclose(gains, exact, rtol=1e-5)


def test_the_bound_covers_the_worst_residual_and_would_not_without_its_stability(truth, stability):
    outputs = rough_outputs(truth)
    bound, shares, shares_without = method.output_bound(truth, stability, outputs), [], []
    for mu in POINTS:
        worst = exact_gain(truth, mu, outputs[0])
        shares.append(worst / bound(mu, 1.0)[0])
        shares_without.append(worst / exact_gain(truth, centre_of(stability, mu)[1], outputs[0]))
        assert bound(mu, 3.0) == pytest.approx(3 * bound(mu, 1.0))
    assert 0.5 < max(shares) <= 1 < max(shares_without)


def test_the_nodal_table_holds_the_duals_inner_products(truth, stability):
    cell = stability.cells[0]
    system, _, dual = kronecker_system(truth, cell.box.point(cell.box.centre))
    inverse = np.linalg.inv(system)
    exact, free = inverse @ np.linalg.solve(dual, inverse.T), truth.gather(truth.free) > 0
    with closing(anchor_of(truth, cell)) as anchor:
        for node, gram in enumerate(nodal_dual_grams(anchor, len(TIME))):
            block = slice(node * free.sum(), (node + 1) * free.sum())
            np.testing.assert_allclose(gram[np.ix_(free, free)], exact[block, block], atol=1e-9)


def test_the_bound_holds_with_a_loose_iterative_solver():
    loose = {"ksp_type": "cg", "pc_type": "sor", "ksp_rtol": 1e-5}
    options = {f"riesz_{name}": value for name, value in loose.items()}
    options |= {"step_ksp_type": "gmres", "step_pc_type": "jacobi", "step_ksp_rtol": 1e-3}
    with method.Truth(transport()) as exact:
        family = sines(exact, 1)
        try:
            for name, value in options.items():
                PETSc.Options()[name] = value
            with method.Truth(transport()) as truth:
                initial = method.initial_pod(truth, family)
                reduced = method.reduce(truth, initial, TRAINING, tolerance=1e-6)
                beta = method.inf_sup(truth, POINTS[0])
                solutions = [reduced.solve(mu, [1.0]) for mu in POINTS]
                trajectories = [solution.trajectory() for solution in solutions]
        finally:
            for name in options:
                PETSc.Options().delValue(name)
        assert 0.99 <= beta / dense_inf_sup(exact, POINTS[0]) <= 1
        for mu, solution, trajectory in zip(POINTS, solutions, trajectories, strict=True):
            error = method.trial_norm(exact, method.solve(exact, mu, family[0]) - trajectory)
            assert error <= solution.residual / dense_inf_sup(exact, mu) < 1e-4


@pytest.mark.parametrize(("cells", "tolerance"), [(20_000, 1e-9), (8000, 1e-8), (9000, 1e-9)])
def test_reduce_stops_at_the_round_off_floor_in_space(cells, tolerance):
    heat = [mu | {"speed": 0.0} for mu in TRAINING]
    with method.Truth(transport(cells)) as truth:
        initial = method.initial_pod(truth, sines(truth, 2))
        with pytest.warns(UserWarning, match="round-off"):
            reduced = method.reduce(truth, initial, heat, tolerance=tolerance)
        assert reduced.size < 30
        assert reduced.solve({"diffusion": 0.55, "speed": 0.0}, [1.0, 1.0]).residual < 1e-3


@pytest.mark.parametrize(
    ("training", "greedy"), [(TRAINING, "weak"), (BOX, "weak"), (TRAINING, "strong")]
)
def test_reduce_stops_where_noise_in_the_snapshots_is_the_limit(training, greedy, monkeypatch):
    """Which meshes stall on their own rounding depends on the processor, so this adds the noise."""
    exact = EvolutionSpace.snapshot
    random = np.random.default_rng(0)

    def noisy(space, mu, initial):
        trajectory = exact(space, mu, initial)
        trajectory[1:] *= 1 + 1e-4 * random.standard_normal(trajectory[1:].shape)
        return trajectory

    monkeypatch.setattr(EvolutionSpace, "snapshot", noisy)
    with method.Truth(transport(200)) as truth:
        initial = method.initial_pod(truth, sines(truth, 1))
        with pytest.warns(UserWarning, match="round-off"):
            reduced = method.reduce(
                truth, initial, training, tolerance=1e-6, max_size=60, greedy=greedy
            )
    assert reduced.size < 60
