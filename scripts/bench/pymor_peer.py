"""A `Truth` as a model of pyMOR, reduced by its POD-greedy with its parabolic error bound."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pymor import basic as pymor
from pymor.algorithms.greedy import RBSurrogate, weak_greedy
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.parallel.dummy import dummy_pool
from pymor.reductors.parabolic import ParabolicRBReductor
from scipy import sparse

from heston_rb import method
from heston_rb.base.arrays import Array

pymor.set_log_levels({"pymor": "ERROR"})


class Case(NamedTuple):
    """Parameters, and the initial value's coefficients in the family."""

    mu: dict[str, float]
    start: Array


def free_matrix(truth: method.Truth, matrix: Any) -> Any:
    """Without the rows and columns of the boundary."""
    starts, columns, values = matrix.handle.getValuesCSR()
    return sparse.csr_matrix((values, columns, starts))[~truth.fixed][:, ~truth.fixed].tocsc()


def _combination(operators: list[Any], parameter: str) -> Any:
    count = len(operators)
    weights = [pymor.ProjectionParameterFunctional(parameter, count, i) for i in range(count)]
    return pymor.LincombOperator(operators, weights)


class PodGreedy:
    """Each term's coefficient must be one parameter, in order. `seconds` is the offline time."""

    def __init__(
        self,
        truth: method.Truth,
        family: Array,
        coercivity: Callable[[Any], float],
        training: Sequence[Case],
        modes_per_snapshot: int,
    ) -> None:
        self._truth, self._coercivity, self._free = truth, coercivity, ~truth.fixed
        names = list(training[0].mu)
        self._mass, self._energy, *terms = (
            pymor.NumpyMatrixOperator(free_matrix(truth, matrix))
            for matrix in (truth.mass, truth.energy, *truth.terms)
        )
        self._model = pymor.InstationaryModel(
            T=truth.time.nodes[-1],
            initial_data=_combination([self._vector(member) for member in family], "start"),
            operator=_combination(terms, "mu"),
            rhs=self._vector(truth.sources[0]),
            mass=self._mass,
            time_stepper=ImplicitEulerTimeStepper(len(truth.time)),
            products={"l2": self._mass},
        )
        self._training = list(map(self._parsed, training))
        lower_bound = pymor.GenericParameterFunctional(
            lambda mu: coercivity(dict(zip(names, mu["mu"], strict=True))), {"mu": len(names)}
        )
        started = time.perf_counter()
        self._reductor = ParabolicRBReductor(
            self._model, product=self._energy, coercivity_estimator=lower_bound
        )
        extension = {"method": "pod", "pod_modes": modes_per_snapshot}
        self._greedy = RBSurrogate(self._model, self._reductor, True, None, extension, dummy_pool)
        # One snapshot needs no search, which would find the empty basis equally poor everywhere.
        self._greedy.extend(self._training[0])
        self.seconds = time.perf_counter() - started

    def _vector(self, values: Array) -> Any:
        return pymor.VectorOperator(self._mass.source.from_numpy(values[self._free]))

    def _parsed(self, case: Case) -> Any:
        return pymor.Mu(mu=np.array(list(case.mu.values())), start=case.start)

    @property
    def size(self) -> int:
        return len(self._reductor.bases["RB"])

    def extend(self, tolerance: float) -> bool:
        """One step of the greedy, unless it is within `tolerance`. Returns whether it grew."""
        started, size = time.perf_counter(), self.size
        weak_greedy(self._greedy, self._training, atol=tolerance, max_extensions=1)
        self.seconds += time.perf_counter() - started
        return self.size > size

    def bound(self, case: Case) -> float:
        """The online phase: a solve, and its bound up to the last time."""
        return float(self._greedy.rom.estimate_error(self._parsed(case))[-1])

    def _on_all_nodes(self, states: Any) -> Array:
        values = np.zeros((len(states), len(self._free)))
        values[:, self._free] = states.to_numpy().T
        return values

    def trajectory(self, case: Case) -> Array:
        reduced = self._greedy.rom.solve(self._parsed(case))
        return self._on_all_nodes(self._reductor.reconstruct(reduced))

    def truth_trajectory(self, case: Case) -> Array:
        return self._on_all_nodes(self._model.solve(self._parsed(case)))

    def norm(self, case: Case, trajectory: Array) -> float:
        """That of its bound, whose square is |e^K|_H^2 / coercivity + sum dt |e^k|_V^2."""
        gaps = trajectory[:, self._free]
        last = gaps[-1] @ self._mass.matrix @ gaps[-1] / self._coercivity(case.mu)
        steps = np.vecdot(gaps[1:], gaps[1:] @ self._energy.matrix) @ self._truth.time.steps
        return float(np.sqrt(last + steps))
