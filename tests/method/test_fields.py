"""Terms that are not affine, and a mass that depends on the parameters."""

from dense_problem import DenseProblem
from problems import BOX, heater, sines, transport, uneven, with_capacity, with_fields

# isort: split
from dataclasses import replace

import numpy as np
import pytest
import ufl

import heston_rb as hr
from heston_rb import method

pytestmark = pytest.mark.filterwarnings("error")
TRAINING = [BOX.point(point) for point in BOX.sample(30, seed=0, on_faces=0.3)]
UNSEEN = [BOX.point(point) for point in BOX.sample(8, seed=1, on_faces=0.2)]
OUTPUTS = {"mean": method.Output(form=lambda z: z * ufl.dx, dual_tolerance=1e-3)}


def reduced_with(problem, interpolation=1e-2, stability=None):
    """So exactly that the interpolation's error is all that is left."""
    with method.Truth(problem) as exact:
        truth = method.empirical_interpolation(exact, TRAINING, tolerance=interpolation)
        return method.reduce(
            *(truth, method.initial_pod(truth, sines(truth, 1)), TRAINING),
            tolerance=1e-5,
            stability=stability or method.coercive_stability(truth, BOX),
            outputs=OUTPUTS,
        )


def true_errors(problem, solutions):
    dense = DenseProblem(problem)
    exact = np.array([dense.solve(mu, np.sin(np.pi * dense.points[0])) for mu in UNSEEN])
    means = exact[:, -1] @ dense.vector(ufl.TestFunction(problem.space) * ufl.dx)
    in_norm = list(map(dense.norm, exact - dense.whole(solutions.trajectory())))
    return np.array(in_norm), np.abs(means - solutions.outputs["mean"])


def test_the_error_of_the_interpolation_enters_bounds_and_estimates():
    problem = with_fields()
    solutions = reduced_with(problem, interpolation=0.2).solve(UNSEEN, [1.0])
    in_norm, of_mean = true_errors(problem, solutions)
    assert (in_norm > 3 * solutions.residual).any()
    assert (in_norm <= solutions.error_bound()).all()
    assert np.median(solutions.error_bound() / in_norm) < 30
    assert (in_norm <= solutions.error_estimate()).all()
    assert (of_mean <= solutions.output_bounds()["mean"]).all()
    assert (of_mean <= solutions.output_estimates()["mean"]).all()


def with_second_derivatives(problem):
    u, z = ufl.TrialFunction(problem.space), ufl.TestFunction(problem.space)
    form = 1e-3 * (u * z + u.dx(0).dx(0) * z) * ufl.dx(metadata={"quadrature_degree": 6})
    return replace(problem, terms=[*problem.terms, method.Term(form, field=uneven)])


@pytest.mark.parametrize("change", [lambda p: with_capacity(p, heater), with_second_derivatives])
def test_an_interpolation_without_a_proof_gives_estimates_alone(change):
    problem = change(transport(12))
    solutions = reduced_with(problem, interpolation=0.2, stability=0.1).solve(UNSEEN, [1.0])
    for bound in (solutions.error_bound, solutions.output_bounds):
        with pytest.raises(hr.InputError, match=r"no proved error.*error_estimate"):
            bound()
    in_norm, of_mean = true_errors(problem, solutions)
    assert (in_norm <= solutions.error_estimate()).all()
    assert (of_mean <= solutions.output_estimates()["mean"]).all()


def test_a_file_without_its_basis_keeps_the_estimates(tmp_path):
    reduced = reduced_with(with_fields())
    reduced.save(tmp_path / "light", basis=False)
    solution = method.load_reduced(tmp_path / "light").solve(UNSEEN, [1.0])
    np.testing.assert_allclose(
        solution.error_estimate(), reduced.solve(UNSEEN, [1]).error_estimate()
    )
    with pytest.raises(hr.InputError, match="basis=False"):
        solution.error_bound()


def test_a_field_that_is_no_formula_is_asked_for_and_checked(tmp_path):
    def tabulated(x, mu):
        return np.exp(np.interp(x[0], [0, 0.5, 1], [0, mu["speed"], mu["diffusion"]]))

    reduced = reduced_with(with_fields(field=tabulated))
    with pytest.warns(UserWarning, match=r"lacks the coefficient of terms\[0\].field,"):
        reduced.save(tmp_path / "saved")
    with pytest.raises(hr.InputError, match="not the function"):
        method.load_reduced(tmp_path / "saved", functions={"terms[0].field": uneven})
    opened = method.load_reduced(tmp_path / "saved", functions={"terms[0].field": tabulated})
    found, expected = (each.solve(UNSEEN, [1.0]).error_bound() for each in (opened, reduced))
    np.testing.assert_allclose(found, expected)


def test_a_field_that_is_affine_takes_as_many_terms_as_it_has():
    problem = replace(with_fields(field=lambda x, mu: mu["diffusion"] + x[0] ** 2), sources=())
    reduced = reduced_with(problem, interpolation=0)
    (interpolation,) = reduced._reduction.interpolations
    assert (len(interpolation.places), interpolation.spare) == (2, 0)


def test_an_interpolation_says_when_it_falls_short():
    with method.Truth(replace(with_fields(), sources=())) as truth:
        with pytest.warns(UserWarning, match=r"terms\[0\] stopped at max_size = 2"):
            method.empirical_interpolation(truth, BOX, tolerance=1e-6, max_size=2)
        with pytest.warns(UserWarning, match="took all 3 training points"):
            method.empirical_interpolation(truth, TRAINING[:3], tolerance=1e-6)


def test_far_from_its_training_a_field_has_no_finite_bound():
    solution = reduced_with(with_fields(), 0.2, 0.05).solve({"diffusion": 1, "speed": 9}, [1.0])
    assert solution.error_bound() == solution.output_bounds()["mean"] == np.inf


FAULTS = {
    "not affine": lambda t: method.reduce(t, method.initial_pod(t, sines(t, 1)), BOX, tolerance=1),
    "empirical_interpolation returns": lambda t: method.coercive_stability(t, BOX),
    "no polynomial coefficients": lambda t: method.rigorous_stability(
        method.empirical_interpolation(t, BOX, tolerance=0.1), BOX
    ),
    "speed is missing": lambda t: method.solve(t, {"diffusion": 1}, lambda x: 0),
    "over cells alone": lambda t: method.Truth(
        replace(
            t.problem, sources=[method.Term(t.problem.mass.arguments()[0] * ufl.ds, field=uneven)]
        )
    ),
    "max_size = 0": lambda t: method.empirical_interpolation(t, BOX, tolerance=0.1, max_size=0),
}


@pytest.mark.parametrize("words", FAULTS)
def test_a_fault_with_a_field_is_named(words):
    with method.Truth(with_fields()) as truth, pytest.raises(hr.InputError, match=words):
        FAULTS[words](truth)


@pytest.mark.parametrize(
    ("words", "field"),
    [
        ("not finite", lambda x, mu: np.where(x[0] > 0.9, np.nan, 1.0)),
        ("one value for each point", lambda x, mu: x),
        ("is 0 at all", lambda x, mu: 0 * x[0]),
    ],
)
def test_a_field_with_unusable_values_is_refused(words, field):
    with method.Truth(with_fields(field=field)) as truth, pytest.raises(hr.InputError, match=words):
        method.empirical_interpolation(truth, BOX, tolerance=0.1)


def test_a_heat_capacity_slows_the_decay_as_in_closed_form():
    problem = with_capacity(transport(100, method.TimeGrid.uniform(0.3, 100)))
    problem = replace(problem, terms=problem.terms[:1])
    with method.Truth(problem) as truth:
        reduced = method.reduce(
            *(truth, method.initial_pod(truth, sines(truth, 1)), TRAINING),
            tolerance=1e-5,
            outputs={"middle": method.Output(at=[0.5], dual_tolerance=1e-2)},
        )
    for mu in UNSEEN:
        exact = np.exp(-0.3 * np.pi**2 * mu["diffusion"] / (1 + mu["speed"] ** 2))
        assert reduced.solve(mu, [1.0]).outputs["middle"] == pytest.approx(exact, abs=1e-4)
