"""The estimate of the mesh's error, against the exact solution."""

from problems import BOX, integral, sines, transport

# isort: split
import pickle

import numpy as np
import pytest
import ufl

import heston_rb as hr
from heston_rb import method

TRAINING = [BOX.point(point) for point in BOX.sample(30, seed=0, on_faces=0.3)]
FAMILY = [lambda x, k=k: k * np.sin(k * np.pi * x[0]) for k in (1, 2)]


@pytest.fixture(scope="module")
def truths():
    coarse, fine = (transport(10 * n, method.TimeGrid.uniform(0.3, 8 * n)) for n in (1, 2))
    with method.Truth(coarse) as truth, method.Truth(fine) as finer:
        yield truth, finer


def exact_solution(mu, weights, x):
    """u exp(-speed x / (2 diffusion)) solves a heat equation, and is a series of sines."""
    nodes, k = np.linspace(0, 1, 2001), np.pi * np.arange(1, 30)
    tilt, start = mu["speed"] / mu["diffusion"] / 2, weights @ [f([nodes]) for f in FAMILY]
    parts = 2 * np.trapezoid(start * np.exp(-tilt * nodes) * np.sin(np.outer(k, nodes)), nodes)
    decay = np.exp(-0.3 * mu["diffusion"] * (k**2 + tilt**2))
    return np.exp(tilt * x) * (np.sin(np.outer(x, k)) @ (parts * decay))


def test_the_estimate_covers_the_error_that_the_bound_leaves_out(truths):
    truth, finer = truths
    reduced = method.reduce(
        *(truth, method.initial_pod(truth, FAMILY), TRAINING),
        tolerance=1e-5,
        stability=0.1,
        outputs={
            "point": method.Output(at=[0.35]),
            "mean": method.Output(form=lambda z: z * ufl.dx),
        },
        finer=finer,
    )
    x, ratios = np.linspace(0, 1, 401), []
    for point, weights in zip(
        BOX.sample(20, 1), np.random.default_rng(0).normal(size=(20, 2)), strict=True
    ):
        solution = reduced.solve(BOX.point(point), weights)
        exact = exact_solution(solution.mu, weights, x)
        for name, value in (("point", exact[140]), ("mean", np.trapezoid(exact, x))):
            ratios.append(solution.mesh_estimates()[name] / abs(solution.outputs[name] - value))
    assert 1 < min(ratios) < np.median(ratios) < 10


def test_what_cannot_be_had_on_the_finer_mesh_is_refused(truths):
    truth, finer = truths
    given, point = method.initial_pod(truth, FAMILY), {"point": method.Output(at=[0.5])}
    for words, initial, outputs in (
        ("functions of the coordinates", method.initial_pod(truth, sines(truth, 1)), point),
        ("functions of the coordinates", pickle.loads(pickle.dumps(given)), point),
        ("function of the test function", given, {"mean": integral(truth)}),
        ("there are none", given, None),
    ):
        with pytest.raises(hr.InputError, match=words):
            method.reduce(truth, initial, TRAINING, tolerance=1, outputs=outputs, finer=finer)
