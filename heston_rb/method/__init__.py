"""The space-time reduced basis method for any parabolic problem.

| Package   | Holds                                                      | Needs FEniCSx |
|-----------|------------------------------------------------------------|---------------|
| `spaces`  | parameter boxes, grids, bases for initial values           |               |
| `truth`   | assembly, time stepping, norms, the inf-sup constant       | yes           |
| `offline` | the initial space, the greedy, stability over a box        | yes           |
| `online`  | the reduced system and its residual                        |               |
| `reduced` | the problem that a user keeps: outputs, bounds, its file   |               |

docs/method.md is a tutorial, and docs/equations.md maps the paper to these names. Each name is
loaded on first use, so that the online phase runs without FEniCSx.
"""

from typing import TYPE_CHECKING, Any

from heston_rb.base.imports import load_name
from heston_rb.method.load_order import watch_for_fenicsx

if TYPE_CHECKING:
    from heston_rb.method.offline.coercivity import coercive_stability as coercive_stability
    from heston_rb.method.offline.empirical import (
        empirical_interpolation as empirical_interpolation,
    )
    from heston_rb.method.offline.initial import initial_greedy as initial_greedy
    from heston_rb.method.offline.initial import initial_pod as initial_pod
    from heston_rb.method.offline.output import output_bound as output_bound
    from heston_rb.method.offline.reduction import reduce as reduce
    from heston_rb.method.offline.stability import rigorous_stability as rigorous_stability
    from heston_rb.method.reduced.problem import ReducedProblem as ReducedProblem
    from heston_rb.method.reduced.problem import load_reduced as load_reduced
    from heston_rb.method.reduced.solution import ReducedSolution as ReducedSolution
    from heston_rb.method.spaces.bezier import BezierBasis as BezierBasis
    from heston_rb.method.spaces.box import Box as Box
    from heston_rb.method.spaces.hierarchical import expand as expand
    from heston_rb.method.spaces.timegrid import TimeGrid as TimeGrid
    from heston_rb.method.truth.constants import analytic_bounds as analytic_bounds
    from heston_rb.method.truth.discretisation import Truth as Truth
    from heston_rb.method.truth.infsup import inf_sup as inf_sup
    from heston_rb.method.truth.initial_space import project_initial as project_initial
    from heston_rb.method.truth.initial_space import with_initial_space as with_initial_space
    from heston_rb.method.truth.outputs import Output as Output
    from heston_rb.method.truth.problem import ParabolicProblem as ParabolicProblem
    from heston_rb.method.truth.problem import Term as Term
    from heston_rb.method.truth.solution import solve as solve
    from heston_rb.method.truth.spacetime import trial_norm as trial_norm

_HOMES = {
    "BezierBasis": "spaces.bezier",
    "Box": "spaces.box",
    "Output": "truth.outputs",
    "ParabolicProblem": "truth.problem",
    "ReducedProblem": "reduced.problem",
    "ReducedSolution": "reduced.solution",
    "Term": "truth.problem",
    "TimeGrid": "spaces.timegrid",
    "Truth": "truth.discretisation",
    "analytic_bounds": "truth.constants",
    "coercive_stability": "offline.coercivity",
    "empirical_interpolation": "offline.empirical",
    "expand": "spaces.hierarchical",
    "inf_sup": "truth.infsup",
    "initial_greedy": "offline.initial",
    "initial_pod": "offline.initial",
    "load_reduced": "reduced.problem",
    "output_bound": "offline.output",
    "project_initial": "truth.initial_space",
    "reduce": "offline.reduction",
    "rigorous_stability": "offline.stability",
    "solve": "truth.solution",
    "trial_norm": "truth.spacetime",
    "with_initial_space": "truth.initial_space",
}
__all__ = list(_HOMES)

watch_for_fenicsx()


def __getattr__(name: str) -> Any:
    return load_name(__name__, name, _HOMES)


def __dir__() -> list[str]:
    return __all__
