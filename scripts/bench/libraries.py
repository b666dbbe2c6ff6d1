"""`heston_rb.method` against pyMOR's POD-greedy, on the same matrices and at equal true error."""

from heston_rb import method

# isort: split
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from common import Table, Work, taking_turns
from heat_problems import PROBLEMS, Problem, described
from pymor_peer import Case, PodGreedy, free_matrix

from heston_rb.base.arrays import Array
from heston_rb.base.threads import one_thread

UNSEEN, AT_ONCE, TURNS = 30, 1000, 5
# The worst relative error in L2(V) over the unseen cases.
TARGETS = (1e-2, 1e-4)
# Its training points, and the POD modes that it takes from a snapshot. It needs fewer points than
# we do, and pays more for each. It is credited with its least time, and with its least basis.
PYMOR_SETTINGS = ((30, 1), (15, 3), (8, 8), (4, 16))


class Contest:
    """Both sides draw on the same training cases, and are judged on the same unseen ones."""

    def __init__(self, problem: Problem, truth: method.Truth) -> None:
        self.problem, self.truth, box, count = problem, truth, problem.box, problem.initial_values
        self.family = np.array(list(map(truth.interpolate, problem.family))) * truth.free
        self.training, self.starts = problem.training, problem.starts
        weights = np.random.default_rng(0).uniform(-1, 1, (UNSEEN, count))
        self.unseen = list(map(Case, map(box.point, box.sample(UNSEEN, 1)), weights))
        self.exact = [method.solve(truth, mu, start @ self.family) for mu, start in self.unseen]
        self._energy = free_matrix(truth, truth.energy)

    def _norm(self, trajectory: Array) -> float:
        """In L2(V), up to the step's length."""
        rows = trajectory[1:, ~self.truth.fixed]
        return float(np.sqrt(np.vdot(rows, rows @ self._energy)))

    def error(self, trajectory: Callable[[Case], Array]) -> float:
        pairs = zip(self.unseen, self.exact, strict=True)
        return max(self._norm(u - trajectory(case)) / self._norm(u) for case, u in pairs)

    def ours(self, tolerance: float, truth: method.Truth | None = None) -> method.ReducedProblem:
        """The whole offline phase, with the proof."""
        truth = truth or self.truth
        return method.reduce(
            *(truth, method.initial_pod(truth, self.family), self.training),
            tolerance=tolerance,
            training_initials=self.starts,
            stability=method.coercive_stability(truth, self.problem.box),
            max_size=500,
        )

    def tolerance_for(self, target: float) -> float:
        """The loosest of a ladder of tolerances that is accurate enough."""
        for tolerance in target * 0.9 ** np.arange(60):
            if self.error(partial(_trajectory, self.ours(tolerance))) <= target:
                return float(tolerance)
        raise SystemExit("no tolerance was accurate enough")

    def peer(self, points: int, modes: int) -> PodGreedy:
        cases = [Case(mu, start) for start in self.starts for mu in self.training[:points]]
        return PodGreedy(self.truth, self.family, self.problem.coercivity, cases, modes)

    def offline_seconds(self, tolerance: float, setting: Any, target: float) -> tuple[float, float]:
        """Ours and pyMOR's, as the medians of turns. Its checks of the true error are left out."""
        seconds = []
        for _ in range(TURNS):
            # A new truth has checked and factorised nothing yet.
            with method.Truth(self.truth.problem) as truth:
                started = time.perf_counter()
                self.ours(tolerance, truth)
                ours = time.perf_counter() - started
            peer = self.peer(*setting)
            self.brings_to(peer, target)
            seconds.append((ours, peer.seconds))
        ours, theirs = np.median(seconds, axis=0).tolist()
        return ours, theirs

    def brings_to(self, peer: PodGreedy, target: float) -> bool:
        """False if its training set is used up first."""
        while self.error(peer.trajectory) > target:
            if not peer.extend(tolerance=target / 100):
                return False
        return True


def _bound(reduced: method.ReducedProblem, many: dict[str, Array] | None, case: Case) -> Any:
    """The online phase, for the case's parameters or for `many`."""
    return reduced.solve(many or case.mu, case.start).energy_bound()


def _trajectory(reduced: method.ReducedProblem, case: Case) -> Array:
    return reduced.solve(*case).trajectory()


def _compare(table: Table, name: str, contest: Contest) -> None:
    box, unseen = contest.problem.box, contest.unseen
    peers = {setting: contest.peer(*setting) for setting in PYMOR_SETTINGS}
    if contest.error(peers[PYMOR_SETTINGS[0]].truth_trajectory) > 1e-10:
        raise SystemExit("pyMOR was given another problem")
    many = dict(zip(box.names, box.sample(AT_ONCE, 2).T, strict=True))
    for target in TARGETS:
        tolerance = contest.tolerance_for(target)
        reduced = contest.ours(tolerance)
        peers = {key: peer for key, peer in peers.items() if contest.brings_to(peer, target)}
        peer = min(peers.values(), key=lambda each: each.size)
        quickest = min(peers, key=lambda key: peers[key].seconds)
        seconds, peer_seconds = contest.offline_seconds(tolerance, quickest, target)
        runs: dict[str, Work] = {
            "ours": partial(_bound, reduced, None),
            "peer": peer.bound,
            "many": partial(_bound, reduced, many),
        }
        ours, theirs, together = taking_turns(runs, unseen).values()
        for by, timing, trajectory, figures in (
            ("heston-rb", ours, partial(_trajectory, reduced), (reduced.size, seconds)),
            ("pyMOR", theirs, peer.trajectory, (peer.size, peer_seconds)),
        ):
            gaps = [u - trajectory(case) for case, u in zip(unseen, contest.exact, strict=True)]
            ratios = np.divide(timing.results, list(map(peer.norm, unseen, gaps)))
            if ratios.min() < 1:
                raise SystemExit("a bound fails")
            table.add(
                *(
                    name if timing is ours else "",
                    by,
                    contest.error(trajectory),
                    *figures,
                    timing.ms,
                ),
                *(together.ms / AT_ONCE if timing is ours else "", float(np.median(ratios))),
            )


def tables() -> Iterator[Table]:
    header = ["Problem", "By", "True error", "Basis size", "Offline, s"]
    table = Table("pymor", [*header, "Online, ms", "Each of 1,000, ms", "Bound / error"])
    with one_thread(), warnings.catch_warnings():
        warnings.filterwarnings("error", "the greedy stopped")
        for name, problem in PROBLEMS.items():
            with method.Truth(described(problem)) as truth:
                _compare(table, name, Contest(problem, truth))
    yield table
