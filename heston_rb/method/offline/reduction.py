"""The paper's two-step method for any affine parabolic problem."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, get_args

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError, warn_user
from heston_rb.base.threads import one_thread
from heston_rb.method.offline.duals import reduced_duals, require_dual
from heston_rb.method.offline.evolution_space import EvolutionSpace, Extension
from heston_rb.method.offline.export import export, reduced_outputs
from heston_rb.method.offline.greedy import Stability
from heston_rb.method.offline.initial import InitialSpace, require_own_modes
from heston_rb.method.offline.mesh_error import FinerTruth
from heston_rb.method.offline.quadratic import QuadraticSpace
from heston_rb.method.offline.signature import signature_of
from heston_rb.method.offline.training import Training
from heston_rb.method.offline.watch import Watch, disproof
from heston_rb.method.online.stability import StabilityConstant
from heston_rb.method.reduced.problem import ReducedProblem
from heston_rb.method.spaces.box import Box, Point
from heston_rb.method.spaces.nodal import family_weights, require_at_least_zero
from heston_rb.method.truth.discretisation import Truth
from heston_rb.method.truth.outputs import Output, weights_of
from heston_rb.method.truth.solution import Trilinear


def reduce(
    truth: Truth,
    initial: InitialSpace,
    training: Sequence[Point] | Box,
    *,
    tolerance: float,
    max_size: int = 200,
    training_initials: Array | None = None,
    stability: Stability | float | None = None,
    greedy: Literal["weak", "strong"] = "weak",
    extension: Extension = "constant",
    quadratic: Trilinear | None = None,
    outputs: Mapping[str, Output] | None = None,
    progress: bool = False,
    pod: bool = True,
    finer: Truth | None = None,
) -> ReducedProblem:
    """The paper's Algorithm 2: a reduced space for the evolution, chosen greedily.

    It warns if it stops short of the tolerance, at `max_size` or at round-off.

    Args:
        truth: The assembled problem.
        initial: A result of `initial_pod` or `initial_greedy`.
        training: Parameters by name. A `Box` is searched by optimisation instead.
        tolerance: The greedy drives R_1 / stability(mu) below this, for the residual's dual norm
            R_1, at each training point and from each of `training_initials`.
        max_size: The most basis functions to keep.
        training_initials: Rows of coefficients in the family. The default is the modes themselves.
        stability: The result of `coercive_stability` or `rigorous_stability` for this `truth`, or
            else a number or a function of mu that you know to be at most `inf_sup`. The reduced
            problem keeps it for its bounds, unless its basis disproves it. Without it R_1 alone is
            driven down.
        greedy: "strong" drives down the true error, at a truth solve for each training case.
        extension: How an initial mode continues in time: "constant", or the paper's "first-step".
        quadratic: `quadratic(w, u, z)` adds a trilinear UFL form to the equation.
        outputs: An `Output` for each name. Each time and point in them takes one adjoint sweep,
            and one more for each cell of `rigorous_stability`. A bare UFL form counts as an
            `Output` at the last time.
        progress: Show the error at each size, on standard error.
        pod: For a linear problem, the greedy goes on to half the tolerance, and takes most of its
            snapshots within the span of the earlier ones, at no truth solve. The basis is then the
            POD of the training solutions, cut to the least size that keeps the tolerance. False
            gives the paper's greedy as it is.
        finer: A truth of the same linear problem with at most half the error, for `mesh_estimates`.
            It is solved for each initial mode at 8 parameters. The family must be functions of the
            coordinates, and the outputs' forms functions of the test function.

    Returns:
        The reduced problem. It outlives `truth`, and its solves cost the same on any mesh.

    Raises:
        InputError: If the training set is empty, the options do not go together, the mass or the
            energy is no inner product, or `initial` or `stability` were made for another problem.
        CoverageError: If a training point lies outside the box of `stability`.
        SolverError: If a truth solve fails.

    Example:
        >>> small = method.reduce(truth, method.initial_pod(truth, family), [mu], tolerance=1e-4)
        >>> small.size, bool(small.solve(mu, [1.0]).residual < 1e-4)
        (1, True)
    """
    _require_options(training, tolerance, max_size, greedy, extension)
    initials = _training_initials(truth, initial, training_initials)
    beta, is_linear, is_strong = _as_function(stability), quadratic is None, greedy == "strong"
    plan = Training(
        points=training,
        stability=beta,
        max_size=max_size,
        is_strong=is_strong,
        ends_with_pod=pod and is_linear,
        shows_progress=progress,
    )
    signature = signature_of(truth, plan.probes[0])
    if isinstance(beta, StabilityConstant):
        beta.require_proof_of(signature)
    weights = weights_of(truth, outputs)
    has_duals = any(output.dual_tolerance for output in weights.values())
    if not is_linear and (has_duals or finer is not None):
        raise InputError(f"{'dual_tolerance' if has_duals else 'finer'} needs a linear problem")
    if has_duals:
        require_dual(truth)
    finer_truth = None if finer is None else FinerTruth(truth, finer, initial, outputs)

    with one_thread():
        compression = plan.compression(tolerance)
        if quadratic is None:
            space = EvolutionSpace(truth, initial.modes, compression, extension)
        else:
            space = QuadraticSpace(truth, initial.modes, compression, extension, quadratic)
        watch = Watch(
            space,
            beta,
            subject="the greedy",
            shows_progress=progress,
            has_floor=is_linear,
            is_strong=is_strong,
        )
        convergence = plan.run(space, initials, tolerance, watch)
        # The greedy's own choices tend to be the extremes.
        samples = (*convergence.chosen, *plan.probes)
        is_stated = is_linear and not isinstance(beta, StabilityConstant)
        if beta and is_stated and (reason := disproof(space, beta, samples)):
            warn_user(f"the stability constant is wrong, and gives no bounds: {reason}")
            beta = None
        duals = {n: tuple(reduced_duals(space, initial, plan, n, weights[n])) for n in weights}
        mesh_changes = finer_truth.changes(weights, samples) if finer_truth else {}
        declared = reduced_outputs(space, beta, weights, duals, mesh_changes)
        reduction = export(space, initial, plan.probes, beta, declared, convergence, signature)
    return ReducedProblem(reduction, truth.fields)


def _require_options(
    training: Any, tolerance: float, max_size: int, greedy: str, extension: str
) -> None:
    if greedy not in ("weak", "strong") or (greedy == "strong" and isinstance(training, Box)):
        raise InputError('greedy must be "weak", or "strong" with a list of training parameters')
    if extension not in get_args(Extension):
        raise InputError('extension must be "constant" or "first-step"')
    require_at_least_zero("tolerance", tolerance)
    require_at_least_zero("max_size", max_size)


def _training_initials(truth: Truth, initial: InitialSpace, given: Array | None) -> Array:
    """The initial values to train on, as rows of coordinates among the modes."""
    if not isinstance(initial, InitialSpace):
        raise InputError("initial must be a result of initial_pod or initial_greedy")
    require_own_modes(truth, initial)
    if given is None:
        # A source has a response of its own, which no combination of the modes' cases contains.
        initials = np.eye(len(initial.modes) + bool(len(truth.sources)), len(initial.modes))
    else:
        weights = family_weights(given, len(initial.coordinates), "training_initials")
        initials = weights.reshape(-1, weights.shape[-1]) @ initial.coordinates
    if not len(initials):
        raise InputError("there is nothing to train on: no initial value but 0, and no source")
    return initials


def _as_function(stability: Stability | float | None) -> Stability | None:
    if stability is None or callable(stability):
        return stability
    return lambda _: stability
