"""Chooses the domain, mesh, time grid and norms for a range of contracts and parameters."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.engines import affine
from heston_rb.engines.fem.heston import Norms, Setup
from heston_rb.method.spaces.mesh_lines import TensorMesh, graded_lines
from heston_rb.method.spaces.timegrid import TimeGrid

Interval = tuple[float, float]

# By degree, the growth in cell size that gives about the same accuracy.
_SPACING = {1: 0.07, 2: 0.2, 3: 0.38, 4: 0.55}
_FINEST = 0.004


@dataclass(frozen=True, kw_only=True)
class Demand:
    """What one truth discretisation must serve.

    `operators` holds extreme rows of `affine.NAMES`. x is the logarithm of the forward, or of the
    spot unless `forward`, in units of a strike or barrier. Prices are read for x in `read`.
    `exercise_side` is the sign of x where early exercise happens, or 0.
    `total_variance` caps variance times maturity, if their extremes never meet.
    """

    operators: Array
    v0: Interval
    maturity: Interval
    read: Interval
    kinks: tuple[float, ...] = (0.0,)
    barriers: Interval = (-np.inf, np.inf)
    forward: bool = True
    scaled: bool = False
    exercise_side: int = 0
    total_variance: float = np.inf


@dataclass(frozen=True, kw_only=True)
class Resolution:
    """`fineness` multiplies the cells in each direction, and `reach` the size of the domain."""

    degree: int = 4
    fineness: float = 1.0
    steps: int = 20
    reach: float = 1.0


def design(demand: Demand, resolution: Resolution) -> Setup:
    kappa, theta, sigma = demand.operators.T[:3]
    shortest, horizon = demand.maturity
    scale = max(float(affine.time_scale(kappa, sigma).mean()), 0.1)
    v_scale = max(3 * demand.v0[0], 0.02 * scale)
    norms = Norms(
        x_scale=max(0.1 if demand.forward else 0.4, float(np.sqrt(demand.v0[0] * shortest))),
        x_power=0.75,
        v_scale=v_scale,
        v_power=2.25,
        # Enough to outweigh the energy that enters at v = 0 when the Feller condition fails;
        # more only lowers the inf-sup constant.
        edge=max(0.1 * float((sigma**2 - 2 * kappa * theta).max()) / scale, 0.25 * v_scale),
        sigma=max(float(np.sqrt((sigma**2).mean())), 0.1 * scale),
        v_floor=0.003 * scale,
        reaction=max(3 * scale, 3 / horizon),
    )
    time = TimeGrid.graded(horizon, shortest, resolution.steps).weighted(shortest, 0.6)
    mesh = _mesh(demand, resolution)
    return Setup(mesh=mesh, time=time, norms=norms, forward=demand.forward, scaled=demand.scaled)


def _mesh(demand: Demand, resolution: Resolution) -> TensorMesh:
    kappa, theta, sigma, rho, rate, dividend = demand.operators.T
    shortest, horizon = demand.maturity
    memory = affine.memory(kappa, horizon)
    level = np.maximum(demand.v0[1] + np.maximum(theta - demand.v0[1], 0) * kappa * memory, 1e-6)
    # The variance has an exponential tail whose scale is half of `spread`.
    spread = sigma**2 * memory
    top = resolution.reach * float((5 * level + 4 * np.sqrt(level * spread) + 3 * spread).max())
    tail = float((6 * np.sqrt((level + spread / 2) * horizon) + level * horizon).max())
    drift = 0.0 if demand.forward else float(np.abs(rate - dividend).max()) * horizon

    # The narrowest feature: the diffusion's width, or the spike that vol-of-vol leaves near v = 0.
    low_level = demand.v0[0] + float((kappa * theta).min()) * min(shortest, float(memory.min())) / 2
    width = max(np.sqrt(low_level * shortest), 1e-4)
    spike = max(0.8 * low_level / max(float(sigma.max()), 1e-9), _FINEST)
    x_scale = min(0.4 * width, spike, 0.1)
    v_focus = min(max(0.8 * low_level, x_scale * float(sigma.max()), 1e-6), top / 80)

    spacing = _SPACING[resolution.degree] / resolution.fineness
    # Correlation squeezes the distribution against an edge on one side of the kink.
    open_left, open_right = np.sqrt(1 - np.clip([rho.min(), rho.max()], [-1, 0], [0, 1]) ** 2)
    v_spacing = spacing * min(0.6 + 0.5 * min(open_left, open_right), 1.0)
    # With little vol-of-vol the variance's own distribution is narrow, and must be resolved.
    narrowness = float((sigma / np.sqrt(2 * kappa * level + 1e-300)).max())
    v_spacing *= float(np.clip(3 * narrowness, 0.45, 1.0))
    v_lines = graded_lines(0.0, top, [(0.0, v_focus)], v_spacing, core=(0.0, 3 * level.max()))
    left, right = (spacing * np.clip(0.25 + 0.8 * o, 0.4, 1.0) for o in (open_left, open_right))

    # A martingale reaches e^L with probability below e^-L, so no tail needs more than this.
    low = min(demand.read[0], *demand.kinks) - resolution.reach * min(tail + drift, 10.0)
    rise = min(tail + drift, 9.0 if demand.forward else 6.0)
    high = max(demand.read[1], *demand.kinks) + resolution.reach * rise
    low, high = max(low, demand.barriers[0]), min(high, demand.barriers[1])
    variance = min(float(level.max()) * horizon, demand.total_variance)
    bulk = max(float(np.sqrt(variance)), 4 * x_scale)
    # Over a wide distribution the payoff's own e^x sets the cell size.
    longest, wide = 1.5 * spacing, 3 * bulk
    if demand.forward:
        below = graded_lines(low, 0.0, [(0.0, x_scale)], left, core=(-1.5 * bulk, 0.0))
        above = graded_lines(0.0, high, [(0.0, x_scale)], right, core=(0.0, 3 * bulk))
        x_lines = _capped(np.concatenate([below[:-1], above]), longest, -wide, wide)
        return TensorMesh(x_lines, v_lines, resolution.degree)

    kinks = [kink for kink in demand.kinks if low < kink < high]
    # A free boundary, or several kinks, needs even cells over a band rather than one fine spot.
    band = max(0.5 * width, 0.12 * bulk) if demand.exercise_side else 0.5 * width + x_scale
    foci = [(kink, band) for kink in kinks]
    if demand.exercise_side:
        foci.append((demand.exercise_side * 0.5 * bulk, 0.3 * bulk))
    foci += [(end, x_scale / 2) for end in demand.barriers if low <= end <= high]
    foci = foci or [(demand.read[0], bulk)]
    centres = [at for at, _ in foci]
    core = (min(centres) - 2 * bulk, max(centres) + 2 * bulk)
    x_lines = graded_lines(low, high, foci, min(left, right), kinks, core)
    return TensorMesh(_capped(x_lines, longest, -wide, np.inf), v_lines, resolution.degree)


def _capped(lines: Array, longest: float, low: float, high: float) -> Array:
    """Split the long cells between `low` and `high`."""
    cells = pairwise(lines)
    parts = [
        np.linspace(
            a, b, int(np.ceil((b - a) / longest)) if low < b and a < high else 1, endpoint=False
        )
        for a, b in cells
    ]
    return np.concatenate([*parts, lines[-1:]])
