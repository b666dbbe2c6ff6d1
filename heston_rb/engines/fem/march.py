"""The truth solution of one Heston contract: payoff, exercise and parameter derivatives."""

from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, closing

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.engines import affine
from heston_rb.engines.fem.design import Demand
from heston_rb.engines.fem.heston import Setup
from heston_rb.finance.contracts import (
    AMERICAN,
    BERMUDAN,
    CALL,
    DIGITAL_CALL,
    DIGITAL_PUT,
    EUROPEAN,
)
from heston_rb.finance.payoffs import unit_payoff
from heston_rb.method.truth.discretisation import Truth
from heston_rb.method.truth.obstacle import ObstacleStepper
from heston_rb.method.truth.stepping import Propagator


def initial_value(truth: Truth, setup: Setup, demand: Demand, kind: int, kink: float) -> Array:
    """The payoff at the nodes, with strike e^kink, and zero on a barrier."""
    x, lines = setup.mesh.x, setup.mesh.x_lines
    values = unit_payoff(kind, np.exp(x), np.exp(kink))
    if kind in (DIGITAL_PUT, DIGITAL_CALL) and lines[0] < kink < lines[-1]:
        # This value at the jump makes Gauss-Lobatto quadrature exact on both sides of it.
        line = int(np.abs(lines - kink).argmin())
        left, right = np.diff(lines[line - 1 : line + 2])
        values[line * setup.mesh.degree] = (left if kind == DIGITAL_PUT else right) / (left + right)
    values[(x <= demand.barriers[0]) | (x >= demand.barriers[1])] = 0.0
    return np.asarray(values[truth.natural // len(setup.mesh.v)])


def march(
    truth: Truth,
    operator: Array,
    payoff: Array,
    *,
    kind: int,
    exercise: int = EUROPEAN,
    dates: int = 1,
    tangents: bool = False,
) -> Array:
    """Shape (field, time node, node): the value, then its derivatives by the operator's parameters.

    `operator` is a row of `affine.NAMES`. A Bermudan's grid is one period, run `dates` times; the
    last run is returned.
    """
    count = len(truth.terms)
    slopes = (
        affine.coefficient_slopes(operator[None])[0, :, :count] if tangents else np.empty((0, 0))
    )
    fields = np.zeros((1 + len(slopes), truth.local_size))
    fields[0] = payoff
    history = deque([fields], maxlen=len(truth.time) + 1)
    with ExitStack() as stack:
        thetas = affine.coefficients(operator[None])[0, :count]
        propagator = stack.enter_context(closing(Propagator(truth, thetas, keep=dates > 1)))
        stepper: Propagator | ObstacleStepper = propagator
        linear: Callable[[int, Array, Array], Array] = propagator.advance
        if exercise == AMERICAN:
            stepper = ObstacleStepper(propagator, _obstacle(truth, operator, payoff, kind))
            linear = stack.enter_context(closing(stepper)).advance_tangent
        for period in range(dates):
            if period and exercise == BERMUDAN:
                exercised = (payoff > 0) & (fields[0] < payoff)
                fields[:, exercised] = 0.0
                fields[0, exercised] = payoff[exercised]
            for step, late in enumerate(truth.time.implicitness):
                after = [stepper.advance(step, fields[0])]
                if tangents:
                    mean = late * after[0] + (1 - late) * fields[0]
                    loads = -slopes @ np.array([term.apply(mean) for term in truth.terms])
                    after += [linear(step, *pair) for pair in zip(fields[1:], loads, strict=True)]
                fields = np.array(after)
                history.append(fields)
    return np.stack(history, axis=1)


def _obstacle(truth: Truth, operator: Array, payoff: Array, kind: int) -> Array:
    """The payoff where exercise earns more interest than it forgoes; elsewhere it never binds."""
    rate, dividend = operator[4:]
    gain = rate - dividend * np.exp(truth.points[0])
    return np.where((payoff > 1e-12) & ((-gain if kind == CALL else gain) > 0), payoff, -np.inf)
