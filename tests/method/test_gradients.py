"""The gradients of outputs, against differences of the truth and of the outputs themselves."""

from problems import BOX, sines, transport, with_capacity, with_fields

# isort: split
import numpy as np
import pytest
from heston_rb.forms import burgers

from heston_rb import method
from heston_rb.method.truth.outputs import weights_of

TRAINING = [BOX.point(point) for point in BOX.sample(40, seed=0, on_faces=0.3)]
UNSEEN = [*map(BOX.point, BOX.sample(2, seed=1)), {"diffusion": 0.5, "speed": 0.0}]
GRID = {"at": np.c_[[0.3, 0.5]], "time": [0.11, 0.3]}
STEP = 1e-4
PROBLEMS = {
    "a source and a profile": lambda: transport(12, rich=True),
    "fields": with_fields,
    "a heat capacity": lambda: with_capacity(transport(12)),
}


def differences(value, mu):
    def moved(name, step):
        return value(mu | {name: mu[name] + step})

    return {name: (moved(name, STEP) - moved(name, -STEP)) / (2 * STEP) for name in mu}


def of_truth(truth, **options):
    weights, start = weights_of(truth, {"": method.Output(**GRID)})[""], sines(truth, 1)[0]
    return lambda mu: (
        weights.in_time @ truth.inner(method.solve(truth, mu, start, **options), weights.in_space)
    )


@pytest.mark.parametrize("name", PROBLEMS)
def test_gradients_agree_with_differences_of_the_truth(name):
    outputs = {"plain": method.Output(**GRID), "sharp": method.Output(**GRID, dual_tolerance=1e-4)}
    with method.Truth(PROBLEMS[name]()) as exact:
        truth = (
            method.empirical_interpolation(exact, BOX, tolerance=1e-7)
            if name == "fields"
            else exact
        )
        initial = method.initial_pod(truth, sines(truth, 1))
        reduced = method.reduce(truth, initial, TRAINING, tolerance=1e-5, outputs=outputs)
        expected = [differences(of_truth(exact), mu) for mu in UNSEEN]
    gradients = reduced.solve(UNSEEN, [1.0]).output_gradients()
    for parameter in BOX.names:
        wanted = [each[parameter] for each in expected]
        np.testing.assert_allclose(gradients["plain"][parameter], wanted, atol=1e-4)
        np.testing.assert_allclose(gradients["sharp"][parameter], wanted, atol=1e-6)


def test_the_gradient_of_a_large_correction_is_that_of_the_output(rich_truth):
    outputs = {"sharp": method.Output(**GRID, dual_tolerance=0.3), "one": method.Output(at=[0.5])}
    initial = method.initial_pod(rich_truth, sines(rich_truth, 2) * [[2], [1]], 1)
    reduced = method.reduce(rich_truth, initial, TRAINING, tolerance=0.1, outputs=outputs)
    for start in ({"coefficients": np.eye(2) + 1}, {"initial": sines(rich_truth, 3)[1:]}):
        gradients = reduced.solve(UNSEEN[0], **start).output_gradients()["sharp"]
        expected = differences(
            lambda mu, s=start: reduced.solve(mu, **s).outputs["sharp"], UNSEEN[0]
        )
        for name in BOX.names:
            np.testing.assert_allclose(gradients[name], expected[name], atol=1e-6)
    assert isinstance(reduced.solve(UNSEEN[0], [1, 0]).output_gradients()["one"]["speed"], float)


def test_a_quadratic_problem_has_gradients():
    options, mu = {"quadratic": burgers.convection}, UNSEEN[0]
    with method.Truth(transport(12, rich=True)) as truth:
        reduced = method.reduce(
            *(truth, method.initial_pod(truth, sines(truth, 1)), TRAINING[:20]),
            tolerance=1e-3,
            training_initials=[[1.0]],
            outputs={"grid": method.Output(**GRID)},
            **options,
        )
        exact = differences(of_truth(truth, **options), mu)
    own = differences(lambda mu: reduced.solve(mu, [1.0]).outputs["grid"], mu)
    for name, gradient in reduced.solve(mu, [1.0]).output_gradients()["grid"].items():
        np.testing.assert_allclose(gradient, own[name], atol=1e-5)
        np.testing.assert_allclose(gradient, exact[name], atol=5e-3)
