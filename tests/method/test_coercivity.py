"""The quick proof for coercive operators, against dense algebra."""

from dense_problem import DenseProblem
from problems import BOX, four_blocks, rotating, sines, transport, with_capacity

# isort: split
import pickle
from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

import heston_rb as hr
from heston_rb import method

pytestmark = pytest.mark.filterwarnings("error")


def test_a_wide_box_gets_a_sharp_proof_from_one_anchor():
    problem, box = four_blocks(), method.Box.of(**dict.fromkeys("abcd", (0.1, 10)))
    dense = DenseProblem(problem)
    with method.Truth(problem) as truth:
        stability = pickle.loads(pickle.dumps(method.coercive_stability(truth, box)))
    assert len(stability.anchors) == 1
    assert stability.least == pytest.approx(0.1, rel=0.03)
    for mu in map(box.point, [*box.corners()[::5], *box.sample(4, seed=1)]):
        assert 0.3 < stability(mu) / dense.inf_sup(mu) <= 1
    with pytest.raises(hr.CoverageError, match="a = 11"):
        stability(mu | {"a": 11})


@pytest.mark.skipif(MPI.COMM_WORLD.size > 1, reason="so few nodes cannot be shared")
@pytest.mark.parametrize("cells", [2, 3])
def test_one_or_two_unknowns_get_a_proof_too(cells):
    problem, mu = transport(cells), {"diffusion": 0.5, "speed": 0.3}
    with method.Truth(problem) as truth:
        assert 0 < method.coercive_stability(truth, BOX)(mu) <= DenseProblem(problem).inf_sup(mu)


def test_a_strong_wind_lowers_the_constant():
    problem, box = transport(12), method.Box.of(diffusion=(1, 1), speed=(0, 30))
    mu = {"diffusion": 1.0, "speed": 30.0}
    with method.Truth(problem) as truth:
        stability = method.coercive_stability(truth, box)
    assert 0.3 < stability(mu) / DenseProblem(problem).inf_sup(mu) <= 1
    assert stability(mu) < 0.3 * stability(mu | {"speed": 0})


def test_the_energy_bound_is_attained_by_an_initial_error_that_has_no_time_to_decay():
    problem, mu = transport(12, method.TimeGrid.uniform(1e-3, 2)), {"diffusion": 0.3, "speed": 0.0}
    with method.Truth(problem) as truth:
        first, second = sines(truth, 2)
        initial, stability = (
            method.initial_pod(truth, [first]),
            method.coercive_stability(truth, BOX),
        )
        reduced = method.reduce(truth, initial, [mu], tolerance=1e-4, stability=stability)
        dense = DenseProblem(problem)
        error = dense.energy_norm(dense.solve(mu, dense.whole(second)), alpha=0.3)
        assert 1 <= reduced.solve(mu, initial=second).energy_bound() / error < 1.02


def test_an_indefinite_term_takes_further_anchors_and_covers_the_whole_box():
    problem = four_blocks()
    contrast = method.Term(
        problem.terms[0].form - problem.terms[3].form, lambda mu: mu["a"] * mu["b"]
    )
    problem = replace(
        problem, terms=[method.Term(problem.energy, lambda mu: 1 + mu["b"] ** 2), contrast]
    )
    box, dense = method.Box.of(a=(-0.9, 0.9), b=(0.2, 1.5)), DenseProblem(problem)
    with method.Truth(problem) as truth:
        stability = method.coercive_stability(truth, box)
    for mu in map(box.point, box.sample(12, seed=1, on_faces=0.3)):
        assert 0 < stability.least <= stability(mu) <= dense.inf_sup(mu) < 2 * stability(mu)


def test_coefficients_that_are_no_polynomials_are_proved_point_by_point():
    problem, box = rotating(), method.Box.of(angle=(0, 6.3))
    dense = DenseProblem(problem)
    with method.Truth(problem) as truth:
        stability = method.coercive_stability(truth, box)
    assert "point by point" in repr(stability)
    for mu in map(box.point, box.sample(5, seed=1)):
        assert 0.5 < stability(mu) / dense.inf_sup(mu) <= 1


def test_a_dip_between_the_samples_gets_no_bound():
    problem = transport(12)
    dip = method.Term(problem.energy, lambda mu: 1 - 2 * np.exp(-(((mu["k"] - 0.27) / 1e-5) ** 2)))
    with method.Truth(replace(problem, terms=[dip])) as truth:
        stability = method.coercive_stability(truth, method.Box.of(k=(0, 1)))
    assert stability({"k": 0.5}) > 0.9
    with pytest.raises(hr.CoverageError, match="not proved to be coercive"):
        stability({"k": 0.27})


def test_an_operator_that_is_not_coercive_somewhere_gets_none():
    problem = transport(12)
    growth = method.Term(-problem.mass, lambda mu: mu["growth"])
    with method.Truth(replace(problem, terms=[method.Term(problem.energy), growth])) as truth:
        assert method.coercive_stability(truth, method.Box.of(growth=(0, 9))).least > 0
        assert method.coercive_stability(truth, method.Box.of(growth=(0, 10.5))) is None


@pytest.mark.parametrize(
    "change",
    [
        with_capacity,
        lambda p: replace(p, time=replace(p.time, implicitness=p.time.implicitness / 2)),
    ],
)
def test_what_the_energy_identity_needs_is_checked(change):
    with method.Truth(change(transport(12))) as truth, pytest.raises(hr.InputError, match="1/2"):
        method.coercive_stability(truth, BOX)


def test_the_energy_bound_is_sharp_and_serves_no_other_problem():
    problem, mu = transport(12, rich=True), {"diffusion": 0.3, "speed": -0.4}
    dense, training = DenseProblem(problem), [BOX.point(p) for p in BOX.sample(20, seed=0)]
    with method.Truth(problem) as truth, method.Truth(transport(13)) as other:
        initial = method.initial_pod(truth, sines(truth, 1))
        stability, foreign = (method.coercive_stability(each, BOX) for each in (truth, other))
        solution = method.reduce(truth, initial, training, tolerance=1e-2).solve(mu, [1.0])
    error = dense.solve(mu, np.sin(np.pi * dense.points[0])) - dense.whole(solution.trajectory())
    assert 1 <= solution.energy_bound(stability) / dense.energy_norm(error, mu["diffusion"]) < 2.5
    with pytest.raises(hr.InputError, match="proved for a problem with another"):
        solution.energy_bound(foreign)
