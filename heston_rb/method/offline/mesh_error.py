"""How far the outputs move from a truth to a finer one, at a few parameters."""

import math
from collections.abc import Mapping, Sequence
from contextlib import closing

import numpy as np
import ufl

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError
from heston_rb.method.offline.initial import InitialSpace
from heston_rb.method.spaces.box import Point
from heston_rb.method.truth.discretisation import Truth
from heston_rb.method.truth.outputs import Output, Weights, weights_of
from heston_rb.method.truth.stepping import Propagator, loads

# Each costs a solve on the finer mesh for each initial mode. docs/benchmarks.md has the coverage.
_SAMPLES = 8


class FinerTruth:
    """A finer truth of the same problem, with the initial modes and the outputs on its mesh."""

    def __init__(
        self,
        truth: Truth,
        finer: Truth,
        initial: InitialSpace,
        outputs: Mapping[str, Output] | None,
    ) -> None:
        _require_finer(truth, finer)
        self._truth, self._finer, self._modes = truth, finer, initial.modes
        self._finer_modes = _modes_on(finer, initial)
        for name, output in (outputs or {}).items():
            is_bound = isinstance(getattr(output, "form", output), ufl.Form)
            if is_bound and finer.problem.space is not truth.problem.space:
                raise InputError(
                    f"with finer, the form of outputs[{name!r}] must serve both meshes: write it "
                    "as a function of the test function, such as Output(form=lambda z: z * dx)"
                )
        self._finer_outputs = weights_of(finer, outputs)
        if not self._finer_outputs:
            raise InputError("finer estimates the mesh's error in the outputs, and there are none")

    def changes(self, outputs: Mapping[str, Weights], points: Sequence[Point]) -> dict[str, Array]:
        """Each output on the finer truth, less that on the coarser one.

        The first axis runs over the first distinct `points`. The second has the response to the
        sources, and then that to each initial mode. The rest is the output's own shape.
        """
        distinct = [mu for place, mu in enumerate(points) if mu not in points[:place]][:_SAMPLES]
        changes: dict[str, list[Array]] = {name: [] for name in outputs}
        for mu in distinct:
            coarse = _responses(self._truth, mu, self._modes, outputs)
            fine = _responses(self._finer, mu, self._finer_modes, self._finer_outputs)
            for name, rows in changes.items():
                rows.append(fine[name] - coarse[name])
        return {name: np.array(rows) for name, rows in changes.items()}


def _require_finer(truth: Truth, finer: Truth) -> None:
    if not isinstance(finer, Truth):
        raise InputError("finer must be a Truth of the same problem, on a finer mesh")
    if not math.isclose(finer.time.nodes[-1], truth.time.nodes[-1], rel_tol=1e-12):
        raise InputError("finer must end at the same time as the truth")
    counts = np.array([[each.size, len(each.time)] for each in (truth, finer)])
    if (counts[1] < counts[0]).any() or (counts[1] == counts[0]).all():
        raise InputError("finer must have more nodes or steps than the truth, and fewer of neither")


def _modes_on(finer: Truth, initial: InitialSpace) -> Array:
    """The combinations of the family that give the modes, on the finer mesh."""
    if not len(initial.modes):
        return np.empty((0, finer.local_size))
    if not initial.functions:
        raise InputError("with finer, the family must be a list of functions of the coordinates")
    members = finer.nodal(list(initial.functions), "the family", len(initial.functions))
    inverse = np.linalg.pinv(np.hstack([initial.coordinates, initial.remainder]), rcond=1e-12)
    return np.asarray(inverse[: len(initial.modes)] @ members)


def _responses(
    truth: Truth, mu: Point, modes: Array, outputs: Mapping[str, Weights]
) -> dict[str, Array]:
    """Each output for the sources from 0, and then for each mode without them."""
    rows: dict[str, list[Array]] = {name: [] for name in outputs}
    with (
        truth.at(mu) as affine,
        closing(Propagator(affine, truth.problem.thetas(mu), keep=True)) as propagator,
    ):
        starts = [(np.zeros(truth.local_size), loads(affine, mu)), *((m, None) for m in modes)]
        for start, source in starts:
            trajectory = np.array(list(propagator.states(start, source)))
            for name, weights in outputs.items():
                table = weights.in_time @ truth.inner(trajectory, weights.in_space)
                rows[name].append(table.reshape(weights.shape))
    return {name: np.array(found) for name, found in rows.items()}
