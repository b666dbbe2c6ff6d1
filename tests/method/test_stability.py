from problems import BOX, MU, dense, dense_inf_sup, interval, on_interval, tiny_heston, transport

# isort: split
from dataclasses import replace

import numpy as np
import pytest
from heston_rb.forms import norms
from scipy.linalg import eigh

import heston_rb as hr
from heston_rb import method
from heston_rb.engines.fem.heston import heston_problem
from heston_rb.method.offline.stability import control_points, sampled_stability
from heston_rb.method.truth.eigen import largest_eigenvalue


def test_heat_equation_has_inf_sup_constant_one():
    space, u, z, _ = interval(40)
    problem = on_interval(
        space, method.TimeGrid.uniform(1.0, 20), [method.Term(norms.h1_seminorm(u, z))]
    )
    with method.Truth(problem) as truth:
        assert 1 - 1e-8 < method.inf_sup(truth, {}) <= 1


@pytest.mark.parametrize(
    "changes", [{}, {"sigma": 1.2, "rho": -0.9}, {"kappa": 5.0, "theta": 0.2, "sigma": 0.1}]
)
def test_heston_inf_sup_agrees_with_a_dense_svd_from_below(changes):
    with method.Truth(heston_problem(tiny_heston())) as truth:
        exact = dense_inf_sup(truth, MU | changes)
        assert exact * (1 - 1e-7) < method.inf_sup(truth, MU | changes, tolerance=1e-8) <= exact
        assert exact * 0.99 < method.inf_sup(truth, MU | changes) <= exact


def test_rigorous_bound_stays_below_the_dense_constant_over_a_heston_box():
    box = method.Box.of(**{name: sorted((0.9 * v, 1.1 * v)) for name, v in list(MU.items())[:4]})
    with method.Truth(heston_problem(tiny_heston(forward=True))) as truth:
        stability = method.rigorous_stability(truth, box)
        points = [box.point(p) for p in np.vstack([box.corners()[::3], box.sample(4, seed=1)])]
        ratios = [stability(mu) / dense_inf_sup(truth, mu) for mu in points]
    assert stability.kind == "rigorous"
    assert 0.3 < min(ratios) <= max(ratios) <= 1


def test_a_wide_box_is_split_and_a_small_budget_gives_no_bound():
    box = method.Box.of(diffusion=(0.05, 1.0), speed=(-1.0, 1.0))
    with method.Truth(transport()) as truth:
        stability = method.rigorous_stability(truth, box)
        assert len(stability.cells) > 1
        for mu in map(box.point, box.sample(12, seed=2, on_faces=0.3)):
            assert 0 < stability(mu) <= dense_inf_sup(truth, mu)
        with pytest.warns(UserWarning, match="budget = 6"):
            assert method.rigorous_stability(truth, box, budget=6) is None
        assert sampled_stability(truth, box, box.corners()).kind == "sampled"
    with pytest.raises(hr.CoverageError, match="diffusion"):
        stability({"diffusion": 2.0, "speed": 0.0})


def test_wrong_polynomial_degrees_are_caught():
    with pytest.raises(hr.InputError, match="not polynomials"):
        control_points(replace(transport(), degrees={"diffusion": 1}), BOX)


def test_an_eigenpair_that_fails_the_independent_check_is_rejected():
    with method.Truth(transport()) as truth:
        diagonal, calls = (1.0 + truth.natural) * truth.free, []

        def top(operator):
            return largest_eigenvalue(
                truth, operator, lambda u: u, np.ones(truth.local_size), 1e-8, 10
            )

        assert top(lambda u: calls.append(0) or diagonal * u).value == pytest.approx(truth.size - 1)
        honest, noise = len(calls) - 1, np.cos(truth.natural) * truth.free
        calls.clear()
        with pytest.raises(hr.SolverError, match="residual"):
            top(lambda u: calls.append(0) or diagonal * u + noise * (len(calls) > honest))


@pytest.mark.parametrize("heston", [False, True])
def test_constants_of_proposition_3_1(heston):
    setup = tiny_heston(time=method.TimeGrid.uniform(0.25, 10), closed=True)
    mu = MU if heston else {"diffusion": 0.5, "speed": 1.0}
    with method.Truth(heston_problem(setup) if heston else transport()) as truth:
        found = method.analytic_bounds(truth, mu)
        thetas = truth.problem.thetas(mu)[truth.problem.groups]
        a = sum(theta * dense(truth, term) for theta, term in zip(thetas, truth.terms, strict=True))
        mass, energy = dense(truth, truth.mass), dense(truth, truth.energy)
        exact = dense_inf_sup(truth, mu)
    root = np.linalg.inv(np.linalg.cholesky(energy))
    strengths = np.linalg.svd(root @ a @ root.T, compute_uv=False)
    alpha = eigh((a + a.T) / 2 + found.shift * mass, energy)[0][0]
    assert 1 <= found.continuity / strengths[0] < 1.01
    assert 0.99 < found.adjoint_inf_sup / strengths[-1] <= 1
    assert 1 <= found.embedding / np.sqrt(eigh(mass, energy)[0][-1]) < 1.01
    assert alpha - 0.05 < found.coercivity <= alpha
    assert 0 < found.time_bound <= exact
    assert found.coercive_bound <= exact
    assert heston or found.coercive_bound > 0


def test_time_bound_needs_steps_below_the_inverse_shift():
    from heston_rb.method.truth.constants import time_bound

    assert time_bound(np.full(2, 0.4), 1.0, 2.0, 1.0, 1.0) > 0
    assert time_bound(np.full(2, 0.5), 1.0, 2.0, 1.0, 1.0) == 0
