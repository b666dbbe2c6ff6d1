"""A coefficient is kept as a formula exactly if that formula is the function."""

import math
from functools import partial
from math import exp

import numpy as np
import pytest
from scipy import special

from heston_rb.method.online.coefficient import Coefficient
from heston_rb.method.online.points import Points
from heston_rb.method.online.tracing import traced

NAMES = ("a", "b")
PROBES, UNSEEN = (
    [dict(zip(NAMES, row, strict=True)) for row in rows.tolist()]
    for rows in np.random.default_rng(0).uniform(0.1, 2, (2, 20, 2))
)


def kept(function):
    return Coefficient.of("terms[0]", function, PROBES, Points.of(PROBES, NAMES))


def in_place(mu):
    first = total = mu["a"]
    total += mu["b"]
    return first * total


def by_keywords(*, a, b):
    return a / b


def doubling(mu):
    value = mu["a"]
    for _ in range(80):
        value = (value + value) / 2
    return value


def scaled_root(value):
    return math.sqrt(float(value)) * np.ones(math.ceil(max([1.5, 0])), dtype=float).sum()


class Weighted:
    def __call__(self, mu):
        return float(np.dot([1.0, 2.0], [mu["a"], mu["b"]]))


def caught_branch(mu):
    try:
        return 0.0 if mu["a"] > 5 else 1.0
    except TypeError:
        return 1.0


FORMULAS = {
    "constant": lambda mu: 2,
    "parameter": lambda mu: [mu["a"], mu["b"]][0],
    "arithmetic": lambda mu: -(mu["a"] ** 2) / (3 - mu["b"]) + 2 ** mu["b"] * np.float64(3),
    "numpy": lambda mu: np.hypot(np.cos(mu["a"]), np.log1p(abs(mu["b"] - 1))),
    "math": lambda mu: float(math.cos(math.pi * mu["a"])) * exp(mu["b"]),
    "builtins": lambda mu: max(mu["a"], 1) - min(mu["a"], mu["b"], 1.5),
    "comparisons count": lambda mu: (mu["a"] > 1) + (mu["b"] > 1),
    "where": lambda mu: np.where(mu["a"] < 1, mu["b"], 0.5),
    "vector": lambda mu: (mu["a"] * np.array([np.cos(mu["b"]), np.sin(mu["b"])]))[1],
    "in place": in_place,
    "keywords": lambda mu: by_keywords(**mu),
    "shared parts": doubling,
    "clip": lambda mu: np.clip(mu["a"], 0.5, 1) + np.clip(mu["b"], None, 1),
    "inverse hyperbolic": lambda mu: np.arcsinh(mu["a"]) + math.atanh(mu["b"] / 3),
    "special": lambda mu: math.erf(mu["a"]) + math.gamma(mu["b"]) + special.ndtr(mu["a"]),
    "and, or": lambda mu: np.where((mu["a"] > 1) & (mu["b"] < 1) | (mu["a"] == 7), 2, 3),
    "base of a logarithm": lambda mu: math.log(mu["a"], 2),
    "remainders": lambda mu: mu["a"] % 0.3 + mu["b"] // 0.25,
    "helper": lambda mu: scaled_root(mu["a"]),
    "partial": partial(lambda name, mu: math.sqrt(mu[name]), "b"),
    "callable object": Weighted(),
    "tells floats apart": lambda mu: mu["a"] if isinstance(mu["a"], float) else mu["b"],
}
OTHERS = {
    "branch": lambda mu: mu["a"] if mu["a"] < 5 else 0.0,
    "default": lambda mu: mu.get("c", 1.0) * mu["a"],
    "table": lambda mu: np.interp(mu["a"], [0, 1, 2], [1, 3, 2]),
    "default of a known name": lambda mu: mu.get("a", 1.0),
    "caught branch": caught_branch,
    "inverted": lambda mu: np.where(np.invert(mu["a"] < 5), 1, 2),
    "another rule than numpys": lambda mu: math.remainder(mu["a"], 5),
    "tells symbols apart": lambda mu: mu["a"] if np.isscalar(mu["a"]) else mu["b"],
}


@pytest.mark.parametrize("name", FORMULAS | OTHERS)
def test_a_kept_coefficient_has_the_functions_values(name):
    function = (FORMULAS | OTHERS)[name]
    coefficient, expected = kept(function), [function(mu) for mu in UNSEEN]
    assert (coefficient.function is None) == (name in FORMULAS)
    assert coefficient.formula is None or coefficient.formula.is_well_formed(NAMES)
    np.testing.assert_allclose(coefficient(Points.of(UNSEEN, NAMES)), expected, rtol=1e-14)


def test_a_formula_from_a_file_can_name_only_known_operations():
    formula = kept(FORMULAS["arithmetic"]).formula
    for step in (("load", 0), ("add", 0), ("add", 0, 0, 0), ("sin", 99), ("parameter", "c")):
        assert not type(formula)((*formula.steps, step)).is_well_formed(NAMES)


@pytest.mark.parametrize(
    ("function", "in_both", "in_a"),
    [
        (lambda mu: 3, [0, 0], [0]),
        (lambda mu: -(mu["a"] ** 2) * (1 + mu["b"]) / 4 + mu["a"], [2, 1], [2]),
        (lambda mu: np.polyval([1, 0, 0, 2], mu["a"]) * np.square(mu["b"]), [3, 2], [3]),
        (lambda mu: mu["a"] * np.exp(mu["b"]), None, [1]),
        (lambda mu: mu["a"] / mu["b"], None, [1]),
        (lambda mu: np.where(mu["b"] < 1, mu["a"], 1), None, [1]),
        (lambda mu: np.where(abs(mu["a"] - 0.27) < 0.05, 0.02, 1), None, None),
        (lambda mu: mu["a"] ** 0.5, None, None),
        (lambda mu: mu["a"] ** -1, None, None),
        (lambda mu: 2 ** mu["a"], None, None),
        (lambda mu: max(mu["a"], 0.01), None, None),
    ],
)
def test_the_degree_is_read_from_the_formula(function, in_both, in_a):
    formula = traced(function, NAMES).formula
    assert (formula.degrees(NAMES), formula.degrees(["a"])) == (in_both, in_a)
