"""The time of a proof, what the dual gains on an output, and the estimate of the mesh's error."""

from heston_rb import method

# isort: split
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from common import Table
from heat_problems import CELLS, HORIZON, PROBLEMS, STEPS, Problem, described

from heston_rb.base.arrays import Array
from heston_rb.base.threads import one_thread
from heston_rb.method.truth.outputs import weights_of

UNSEEN, PRIMAL_TOLERANCE, DUAL_TOLERANCE = 30, 1e-3, 1e-4
WIDE = method.Box.of(**dict.fromkeys("abcd", (0.1, 10)))
OUTPUTS: dict[str, dict[str, Any]] = {
    "the mean at the end": {"form": lambda z: z * ufl.dx},
    "a point, between two steps": {"at": (0.3, 0.6), "time": 0.43 * HORIZON},
}


def _unseen(problem: Problem, count: int = UNSEEN) -> tuple[list[dict[str, float]], Array]:
    points = list(map(problem.box.point, problem.box.sample(count, 1)))
    return points, np.random.default_rng(0).uniform(-1, 1, (count, problem.initial_values))


def _reduced(problem: Problem, truth: method.Truth, **options: Any) -> method.ReducedProblem:
    initial = method.initial_pod(truth, problem.family)
    return method.reduce(
        truth, initial, problem.training, training_initials=problem.starts, max_size=500, **options
    )


def _exact(problem: Problem, truth: method.Truth, output: method.Output, count: int) -> Array:
    (weights,) = weights_of(truth, {"": output})[""]
    family = np.array(list(map(truth.interpolate, problem.family)))
    cases = zip(*_unseen(problem, count), strict=True)
    return np.array([np.vdot(weights, method.solve(truth, mu, c @ family)) for mu, c in cases])


def _proofs(table: Table, name: str, truth: method.Truth, box: method.Box) -> list[Any]:
    points = list(map(box.point, box.sample(8, 1)))
    exact, constants = [method.inf_sup(truth, mu) for mu in points], []
    row: list[object] = [name]
    for prove in (method.coercive_stability, method.rigorous_stability):
        started = time.perf_counter()
        constants.append(constant := prove(truth, box))
        row.append(time.perf_counter() - started)
        shares = np.divide(list(map(constant, points)), exact) if constant else None
        row.append("none" if shares is None else float(np.median(shares)))
    table.add(*row)
    return constants


def _duals(
    table: Table, name: str, problem: Problem, truth: method.Truth, constants: list[Any]
) -> None:
    """The plain output gets at least as many functions, and the better of the two constants."""
    for label, terms in OUTPUTS.items():
        plain, sharp = method.Output(**terms), method.Output(**terms, dual_tolerance=DUAL_TOLERANCE)
        options = {"stability": constants[0], "outputs": {"": sharp}}
        both = _reduced(problem, truth, tolerance=PRIMAL_TOLERANCE, **options)
        total = both.size + sum(dual.system.size for dual in both._reduction.outputs[0].duals)
        tolerance = PRIMAL_TOLERANCE
        while _reduced(problem, truth, tolerance=tolerance, stability=constants[0]).size < total:
            tolerance *= 0.7
        alone = [
            _reduced(problem, truth, tolerance=tolerance, stability=constant, outputs={"": plain})
            for constant in constants
        ]
        solutions = [each.solve(*_unseen(problem)) for each in (*alone, both)]
        bounds = [solution.output_bounds()[""] for solution in solutions]
        exact = _exact(problem, truth, plain, UNSEEN)
        errors = [np.abs(solution.outputs[""] - exact) for solution in solutions]
        if (np.array(errors) > bounds).any():
            raise SystemExit("a bound fails")
        *of_plain, of_dual = (float(np.median(each)) for each in bounds)
        sizes = f"{both.size} + {total - both.size}"
        best = int(np.argmin(of_plain))
        table.add(
            *(name, label, alone[best].size, of_plain[best], sizes, of_dual),
            *(of_plain[best] / of_dual, float(np.median(errors[-1]))),
        )


def _mesh(table: Table, name: str, problem: Problem) -> None:
    """A coarse truth, against one with 8 times the cells along a side and 32 times the steps."""
    cells, steps, count = CELLS // 4, STEPS // 4, 100
    outputs = {label: method.Output(**terms) for label, terms in OUTPUTS.items()}
    with (
        method.Truth(described(problem, cells, steps)) as truth,
        method.Truth(described(problem, 2 * cells, 2 * steps)) as finer,
        method.Truth(described(problem, 8 * cells, 32 * steps)) as finest,
    ):
        reduced = _reduced(problem, truth, tolerance=1e-3, outputs=outputs, finer=finer)
        estimates = reduced.solve(*_unseen(problem, count)).mesh_estimates()
        for label, output in outputs.items():
            coarse, exact = (_exact(problem, each, output, count) for each in (truth, finest))
            ratios = estimates[label] / np.abs(coarse - exact)
            table.add(name, label, f"{np.mean(ratios >= 1):.0%}", ratios.min(), np.median(ratios))


def tables() -> Iterator[Table]:
    proofs = Table("proofs", ["Problem", "Coercive, s", "Share", "Space-time, s", "Share"])
    header = ["Problem", "Output", "Size", "Bound", "With the dual: size", "Bound", "Times smaller"]
    duals = Table("duals", [*header, "Its error"])
    mesh = Table("mesh-estimates", ["Problem", "Output", "Covered", "Least ratio", "Median ratio"])
    with one_thread(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "no stability constant was proved")
        for name, problem in PROBLEMS.items():
            with method.Truth(described(problem)) as truth:
                _duals(duals, name, problem, truth, _proofs(proofs, name, truth, problem.box))
                if name == "Four blocks":
                    _proofs(proofs, "Four blocks on [0.1, 10]", truth, WIDE)
            _mesh(mesh, name, problem)
    yield from (proofs, duals, mesh)
