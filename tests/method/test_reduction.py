"""The two-step method on small problems. Also run on two ranks."""

from problems import BOX, interval, on_interval, sines, transport

# isort: split

import numpy as np
import pytest
from heston_rb.forms import burgers, norms

import heston_rb as hr
from heston_rb import method
from heston_rb.method.offline.evolution_space import EvolutionSpace
from heston_rb.method.offline.greedy import Case, evolution_greedy
from heston_rb.method.truth import spacetime

TRAINING = [BOX.point(point) for point in BOX.sample(40, seed=0, on_faces=0.3)]
UNSEEN = [BOX.point(point) for point in BOX.sample(12, seed=1)]
WEIGHTS = np.array([1.0, -0.6, 0.3])


@pytest.fixture(scope="module")
def truth():
    time = method.TimeGrid.graded(0.3, 0.3, 4).weighted(0.1, 0.5)
    with method.Truth(transport(time=time, rich=True)) as opened:
        yield opened


@pytest.fixture(scope="module")
def stability(truth):
    return method.rigorous_stability(truth, BOX)


def error(truth, reduced, mu, weights, family, **options):
    exact = method.solve(truth, mu, weights @ family, **options)
    return method.trial_norm(truth, exact - reduced.solve(mu, weights).trajectory())


@pytest.mark.parametrize("extension", ["constant", "first-step"])
def test_online_residual_equals_the_full_residual(truth, extension):
    family = sines(truth, 3)
    initial = method.initial_pod(truth, family * [[3], [2], [1]], 2)
    with pytest.warns(UserWarning, match=r"size 8 short of its tolerance, 1e-06, .* of 0.0[45]"):
        reduced = method.reduce(
            truth, initial, TRAINING, tolerance=1e-6, max_size=8, extension=extension
        )
    assert not reduced.converged
    for mu in UNSEEN[:4]:
        solution = reduced.solve(mu, WEIGHTS / [3, 2, 1])
        full = spacetime.residual(truth, mu, WEIGHTS @ family, solution.trajectory())
        assert solution.initial_residual > 0.1
        assert solution.residual == pytest.approx(spacetime.dual_norm(truth, full), rel=1e-8)
        full[0] = 0
        assert solution.evolution_residual == pytest.approx(
            spacetime.dual_norm(truth, full), rel=1e-6
        )


@pytest.mark.filterwarnings("ignore:the greedy stopped")
def test_snapshots_are_reproduced_and_the_bound_survives_round_off(truth, stability):
    family = sines(truth, 1)
    initial = method.initial_pod(truth, family)
    reduced = method.reduce(
        truth, initial, TRAINING, tolerance=1e-11, max_size=30, training_initials=np.ones((1, 1))
    )
    for mu in reduced.chosen:
        missed = error(truth, reduced, mu, np.ones(1), family)
        assert missed < 1e-9
        assert missed <= reduced.solve(mu, [1.0]).error_bound(stability) < 1e-4


def test_the_pod_keeps_the_tolerance_with_fewer_functions_and_truth_solves(truth, monkeypatch):
    solved, snapshot = [], EvolutionSpace.snapshot
    monkeypatch.setattr(EvolutionSpace, "snapshot", lambda *a: solved.append(a) or snapshot(*a))
    initial = method.initial_pod(truth, sines(truth, 3))
    plain = method.reduce(truth, initial, TRAINING, tolerance=1e-3, pod=False)
    assert len(solved) == len(plain.chosen) == plain.size
    solved.clear()
    reduced = method.reduce(truth, initial, TRAINING, tolerance=1e-3)
    assert len(solved) < plain.size / 2
    assert reduced.size < plain.size <= reduced.decay[-1][0]
    starts = np.vstack([np.linalg.inv(initial.coordinates), np.zeros(3)])
    assert reduced.solve(TRAINING, starts[:, None]).residual.max() < 1e-3


def test_explicit_supremizers_give_the_online_solution(truth):
    family = sines(truth, 1)
    space, mu = EvolutionSpace(truth, family, 1e-12), UNSEEN[0]
    snapshots = [space.snapshot(other, np.ones(1)) - family for other in TRAINING[:4]]
    for snapshot in snapshots:
        space.extend(snapshot + family)
    lift = np.tile(family, (len(truth.time) + 1, 1))
    tests = [truth.time.measure[:, None] * spacetime.supremizer(truth, mu, w) for w in snapshots]
    right = spacetime.residual(truth, mu, family[0], lift)[1:]
    images = [right - spacetime.residual(truth, mu, family[0], lift + w)[1:] for w in snapshots]
    matrix = [[spacetime.pairing(truth, image, test) for image in images] for test in tests]
    weights = np.linalg.solve(matrix, [spacetime.pairing(truth, right, test) for test in tests])
    data = np.append(truth.problem.source_thetas(mu), 1.0)
    online = space.system().solve(truth.problem.thetas(mu)[None], data[None]).coefficients[0]
    np.testing.assert_allclose(
        space.reconstruct(online), lift + np.tensordot(weights, snapshots, 1), atol=1e-9
    )


@pytest.mark.parametrize("modes", [2, 3])
def test_bound_covers_both_parts_of_the_error_on_unseen_cases(truth, stability, modes):
    family = sines(truth, 3) * [[3], [2], [1]]
    reduced = method.reduce(
        truth,
        method.initial_pod(truth, family, modes),
        TRAINING,
        tolerance=1e-3,
        stability=stability,
    )
    assert reduced.converged
    for mu in UNSEEN:
        missed = error(truth, reduced, mu, WEIGHTS, family)
        assert missed <= reduced.solve(mu, WEIGHTS).error_bound(stability) < 10 * missed
        assert (missed < 1e-2) == (modes == 3)


@pytest.mark.parametrize(("training", "greedy"), [(TRAINING, "strong"), (BOX, "weak")])
def test_strong_and_optimising_greedy_reach_their_tolerance(truth, training, greedy):
    family = sines(truth, 1)
    reduced = method.reduce(
        truth, method.initial_pod(truth, family), training, tolerance=1e-3, greedy=greedy
    )
    assert reduced.converged
    assert max(error(truth, reduced, mu, np.ones(1), family) for mu in UNSEEN) < 4e-3


def test_training_initials_are_independent_of_the_initial_basis(truth):
    family = sines(truth, 2)
    trained, other = np.eye(2)
    reduced = method.reduce(
        truth,
        method.initial_pod(truth, family),
        TRAINING,
        tolerance=1e-4,
        training_initials=trained[None],
    )
    assert error(truth, reduced, UNSEEN[0], trained, family) < 1e-3
    assert error(truth, reduced, UNSEEN[0], other, family) > 1e-2


def test_pod_and_algorithm_1_project_orthogonally(truth):
    family = sines(truth, 4) * [[8], [4], [2], [1]]
    pod = method.initial_pod(truth, family, 2)
    gramian = truth.inner(truth.mass.apply(family), family)
    np.testing.assert_allclose(pod.decay, np.linalg.eigvalsh(gramian)[::-1])
    greedy = method.initial_greedy(truth, family, np.eye(4), tolerance=1.5)
    assert len(greedy.modes) == 2
    weights = np.array([0.3, -1.0, 2.0, 1.0])
    for space in (pod, greedy):
        np.testing.assert_allclose(
            truth.inner(truth.mass.apply(space.modes), space.modes), np.eye(2), atol=1e-13
        )
        rest = weights @ family - space.project(weights) @ space.modes
        np.testing.assert_allclose(truth.inner(truth.mass.apply(rest), space.modes), 0, atol=1e-12)
        assert space.residual(weights) == pytest.approx(
            np.sqrt(truth.inner(truth.mass.apply(rest), rest))
        )


def test_hierarchical_expansion_of_the_initial_value_enters_the_bound(truth, stability):
    def value(x):
        return np.sqrt(np.abs(x - 0.5) + 0.01) - np.sqrt(0.51)

    expansion = method.expand(value, 0.0, 1.0, 0.03)
    family = expansion.basis(truth.points[0]) * truth.free
    initial = truth.interpolate(lambda x: value(x[0])) * truth.free
    gap = initial - expansion.surpluses @ family
    misfit = float(np.sqrt(truth.inner(truth.mass.apply(gap), gap)))
    reduced = method.reduce(
        truth,
        method.initial_pod(truth, family),
        TRAINING,
        tolerance=1e-4,
        training_initials=expansion.surpluses[None],
    )
    solution = reduced.solve(UNSEEN[0], expansion.surpluses, misfit=misfit)
    missed = method.trial_norm(
        truth, method.solve(truth, UNSEEN[0], initial) - solution.trajectory()
    )
    assert 1e-3 < missed <= solution.error_bound(stability)


def test_greedy_stops_at_a_nan(truth):
    class Broken:
        def worst(self, space, count):
            return [(np.nan, Case(UNSEEN[0], np.ones(1)))]

    with pytest.raises(hr.SolverError, match="not finite"):
        evolution_greedy(
            EvolutionSpace(truth, sines(truth, 1), 1e-8), Broken(), tolerance=1e-3, max_size=5
        )


def test_reduced_burgers_with_a_parametric_initial_value(stability, tmp_path):
    space, u, z, _ = interval(32)
    terms = [method.Term(norms.h1_seminorm(u, z), lambda mu: mu["diffusion"])]
    box = method.Box.of(diffusion=(0.1, 0.2), first=(0.5, 1.5), second=(-0.3, 0.3))
    with method.Truth(on_interval(space, method.TimeGrid.uniform(0.3, 12), terms)) as truth:
        family, viscosities = sines(truth, 2), [{"diffusion": nu} for nu in (0.1, 0.14, 0.2)]
        reduced = method.reduce(
            *(truth, method.initial_pod(truth, family), viscosities),
            tolerance=1e-3,
            training_initials=box.sample(12, seed=0, on_faces=0.4)[:, 1:],
            extension="first-step",
            quadratic=burgers.convection,
            outputs={"middle": method.Output(at=[0.5])},
        )
        assert reduced.converged
        for nu, *weights in box.sample(5, seed=1):
            mu, weights = {"diffusion": nu}, np.array(weights)
            missed = error(truth, reduced, mu, weights, family, quadratic=burgers.convection)
            assert missed < 1e-2 < error(truth, reduced, mu, weights, family) / 10
            assert 0.05 < reduced.solve(mu, weights).residual / missed < 2
        with pytest.raises(hr.InputError, match="indicator"):
            reduced.solve(mu, weights).error_bound(stability)
        reduced.save(tmp_path / "burgers")
        opened = method.load_reduced(tmp_path / "burgers").solve(mu, weights)
        exact = method.solve(truth, mu, weights @ family, quadratic=burgers.convection)
        assert opened.outputs["middle"] == pytest.approx(truth.gather(exact)[-1, 16], abs=1e-3)
