"""Runs section 5, and returns its numbers."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.errors import SolverError
from heston_rb.engines.fem.heston import Setup
from heston_rb.finance.parameters import HestonParameters
from heston_rb.method.offline.initial import InitialSpace, initial_pod
from heston_rb.method.offline.reduction import reduce
from heston_rb.method.offline.stability import rigorous_stability
from heston_rb.method.reduced.problem import ReducedProblem
from heston_rb.method.truth import stepping
from heston_rb.method.truth.constants import analytic_bounds
from heston_rb.method.truth.discretisation import Truth
from heston_rb.method.truth.infsup import inf_sup
from heston_rb.method.truth.spacetime import trial_norm
from heston_rb.paper import problem
from heston_rb.pricing.api import price

# The number of modes in the initial space and in the training set.
SCENARIOS = ((5, 5), (5, 7), (7, 5), (7, 7))
WEAK_TOLERANCE, STRONG_TOLERANCE = 1e-3, 1e-4
_READ_AT = {"spot": 100.0, "v0": 0.2}


def mode_coefficients(pod: InitialSpace) -> Array:
    """Row n: the combination of the hats that gives POD mode n."""
    return np.linalg.inv(pod.project(np.eye(len(pod.modes))))


def scenario(
    truth: Truth, hats: Array, modes: int, trained: int, *, strong: bool = False
) -> ReducedProblem:
    """Algorithm 2 as the paper runs it, with its assumed inf-sup bound."""
    return reduce(
        truth,
        initial_pod(truth, hats, modes),
        [problem.mu(rho) for rho in problem.TRAINING_RHOS],
        training_initials=mode_coefficients(initial_pod(truth, hats))[:trained],
        tolerance=STRONG_TOLERANCE if strong else WEAK_TOLERANCE,
        stability=lambda _: problem.ASSUMED_INF_SUP,
        greedy="strong" if strong else "weak",
        extension="first-step",
        pod=False,
    )


def _pod_errors(eigenvalues: Array) -> float:
    return float(np.sqrt(eigenvalues[5:].sum() / eigenvalues.sum()))


def run(
    truth: Truth, setup: Setup, quick: bool, say: Callable[[str], None]
) -> tuple[dict[str, Any], dict[str, Array]]:
    """The numbers, and the fields on the mesh that the figures show."""
    mesh, hats = setup.mesh, problem.projected_hats(truth, setup.mesh)
    pod = initial_pod(truth, hats)
    exact = np.linalg.eigvalsh(problem.exact_gramian(mesh))[::-1]
    numbers: dict[str, Any] = {
        "spatial_unknowns": truth.size,
        "steps": len(setup.time),
        "eigenvalues": pod.decay.tolist(),
        "eigenvalues_exact_hats": exact.tolist(),
        "pod_error": _pod_errors(pod.decay),
        "pod_error_exact_hats": _pod_errors(exact),
    }

    say("stability constants")
    stability = rigorous_stability(truth, problem.BOX)
    if stability is None:
        raise SolverError("no rigorous stability bound was found for the paper's problem")
    numbers["inf_sup"] = {
        "assumed": problem.ASSUMED_INF_SUP,
        "computed": {str(rho): inf_sup(truth, problem.mu(rho)) for rho in (-0.5, 0.0, 0.5)},
        "rigorous_lower_bound": stability.least,
        "analytic_at_rho_0.3": asdict(analytic_bounds(truth, problem.mu(problem.CALL_RHO))),
    }

    models = []
    for index, sizes in enumerate(SCENARIOS):
        say(f"weak greedy, scenario {index + 1}")
        models.append(scenario(truth, hats, *sizes))
    say("strong greedy")
    strong = scenario(truth, hats, 5, 5, strong=True)
    numbers["strong_greedy"] = {"size": strong.size, "decay": strong.decay}

    say("errors over rho")
    first_mode = mode_coefficients(pod)[0]
    rhos = np.arange(-0.99, 1.0, 0.09 if quick else 0.01).round(2)
    inside = np.abs(rhos) <= 0.5
    errors, residuals = np.full((len(models), len(rhos)), np.nan), np.empty(len(rhos))
    for column, rho in enumerate(rhos):
        mu = problem.mu(rho)
        exact_run = stepping.solve(truth, mu, pod.modes[0])
        found = [
            model.solve(mu, first_mode) for model in (models if inside[column] else models[:1])
        ]
        for row, solution in enumerate(found):
            errors[row, column] = trial_norm(truth, exact_run - solution.trajectory())
        residuals[column] = found[0].evolution_residual
    numbers["sweep"] = {
        "rho": rhos.tolist(),
        "error": errors[0].tolist(),
        "estimator": (residuals / problem.ASSUMED_INF_SUP).tolist(),
        "rho_trained": rhos[inside].tolist(),
        "bound": [
            r / stability(problem.mu(rho))
            for r, rho in zip(residuals[inside], rhos[inside], strict=True)
        ],
    }

    def field(values: Array) -> Array:
        return truth.gather(values).reshape(len(mesh.x), -1)

    call_mu = problem.mu(problem.CALL_RHO)
    call = stepping.solve(truth, call_mu, problem.CALL @ hats)
    window = np.ix_(*problem.window(mesh))
    solutions = [model.solve(call_mu, problem.CALL) for model in models]
    gaps = [call - solution.trajectory() for solution in solutions]
    numbers["scenarios"] = [
        {
            "initial_modes": sizes[0],
            "trained_modes": sizes[1],
            "training_size": sizes[1] * len(problem.TRAINING_RHOS),
            "size": model.size,
            "call_error": trial_norm(truth, gap),
            "call_bound": solution.error_bound(stability),
            "call_error_at_maturity": float(np.abs(field(gap[-1])[window]).max()),
            "decay": model.decay,
            "first_mode_errors": row[inside].tolist(),
        }
        for sizes, model, solution, gap, row in zip(
            SCENARIOS, models, solutions, gaps, errors, strict=True
        )
    ]
    numbers["call"] = _call_prices(setup, field(call[-1]))
    fields = {"mode_1": pod.modes[0], "mode_2": pod.modes[1], "truth_initial": call[0]}
    fields.update(reduced_initial=call[0] - gaps[0][0], error_at_maturity=gaps[0][-1])
    return numbers, {name: field(values) for name, values in fields.items()}


def _call_prices(setup: Setup, at_maturity: Array) -> dict[str, float]:
    """The paper's call by its truth, by the default model and by Fourier."""
    from scipy.interpolate import interpn

    spot, v0 = _READ_AT.values()
    model = {name: problem.FIXED[name] for name in ("kappa", "theta", "sigma")}
    parameters = HestonParameters(v0=v0, rho=problem.CALL_RHO, **model)
    prices = {
        engine: price(
            parameters,
            type="call",
            spot=spot,
            strike=problem.STRIKE,
            maturity=problem.MATURITY,
            rate=problem.FIXED["rate"],
            engine=engine,
        )
        for engine in ("rb", "fourier")
    }
    return {
        **_READ_AT,
        "paper_truth": float(
            interpn((setup.mesh.x, setup.mesh.v), at_maturity, [np.log(spot), v0])[0]
        ),
        "default_model": float(prices["rb"].price),
        "default_model_estimate": float(prices["rb"].error_estimate),
        "fourier": float(prices["fourier"].price),
    }
