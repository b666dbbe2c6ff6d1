"""Up-and-out options under Heston with a leverage L = exp(-skew tanh(ln(S / 100) / width)).

L is not affine in its two parameters, so its terms are interpolated. The payoff is the parameter
function. The `spectral` engine checks the prices, and the reduced problem is saved as barrier.hrp.
"""

from heston_rb import method  # First, because it loads MPI ahead of DOLFINx.

# isort: split
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import heston_rb as hr

HESTON = hr.HestonParameters(v0=0.04, kappa=2.0, theta=0.05, sigma=0.4, rho=-0.6)
SPOT, BARRIER, RATE, MATURITY = 100.0, 130.0, 0.03, 0.5
STRIKES = (90.0, 100.0, 110.0)
# The mesh has a line on each strike, and is finest at the barrier and at low variances.
SPOT_LINES = np.log(
    np.array([30, 55, 72, 82, 90, 95, 100, 105, 110, 117, 123, 127, 129, 130]) / SPOT
)
VARIANCE_LINES = np.array([0, 0.008, 0.03, 0.07, 0.16, 0.5])
# The unknown is the price times exp(-SHIFT t), whose operator is coercive.
SHIFT = 2.0


def leverage(x, mu):
    return np.exp(-mu["skew"] * np.tanh(x[0] / mu["width"]))


def squared(x, mu):
    return leverage(x, mu) ** 2


def drift(x, mu):
    """What stands in front of u_x z, once u_xx and u_xv are integrated by parts."""
    log_slope = -mu["skew"] / mu["width"] / np.cosh(x[0] / mu["width"]) ** 2
    return x[1] * squared(x, mu) * (0.5 + log_slope) + HESTON.rho * HESTON.sigma * leverage(x, mu)


def barrier_problem(refinement):
    """In x = ln(S / SPOT) and the variance v. Time runs back from maturity."""
    lines = (SPOT_LINES, VARIANCE_LINES)
    cells = [refinement * (len(each) - 1) for each in lines]
    domain = mesh.create_unit_square(MPI.COMM_WORLD, *cells, mesh.CellType.quadrilateral)
    for unit, each in zip(domain.geometry.x.T, lines, strict=False):
        unit[:] = np.interp(unit, np.linspace(0, 1, len(each)), each)
    space = fem.functionspace(domain, ("Lagrange", 3))
    u, z, v = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain)[1]
    kappa, theta, sigma, rho, dx = HESTON.kappa, HESTON.theta, HESTON.sigma, HESTON.rho, ufl.dx

    along_spot = v / 2 * u.dx(0) * z.dx(0) * dx
    along_variance = sigma**2 / 2 * v * u.dx(1) * z.dx(1) * dx
    mean_reversion = (sigma**2 / 2 - kappa * (theta - v)) * u.dx(1) * z * dx
    rates = ((RATE + SHIFT) * u - RATE * u.dx(0)) * z * dx
    return method.ParabolicProblem(
        space=space,
        mass=u * z * dx,
        energy=along_spot + along_variance + SHIFT * u * z * dx,
        terms=[
            method.Term(along_spot, field=squared),
            method.Term(rho * sigma * v * u.dx(0) * z.dx(1) * dx, field=leverage),
            method.Term(u.dx(0) * z * dx, field=drift),
            method.Term(along_variance + mean_reversion + rates),
        ],
        boundary=lambda x: np.isclose(x[0], SPOT_LINES[0]) | np.isclose(x[0], SPOT_LINES[-1]),
        time=method.TimeGrid.graded(MATURITY, MATURITY, 10 * refinement),
    )


def call(strike):
    def payoff(x):
        is_alive = ~np.isclose(x[0], SPOT_LINES[-1])
        return np.maximum(SPOT * np.exp(x[0]) - strike, 0.0) * is_alive

    return payoff


box = method.Box.of(skew=(0.0, 0.3), width=(0.25, 0.5))
training = [box.point(point) for point in box.sample(60, seed=0, on_faces=0.3)]
with method.Truth(barrier_problem(1)) as exact, method.Truth(barrier_problem(2)) as finer:
    truth = method.empirical_interpolation(exact, box, tolerance=1e-4)
    reduced = method.reduce(
        truth,
        method.initial_pod(truth, [call(strike) for strike in STRIKES]),
        training,
        training_initials=np.eye(len(STRIKES)),
        tolerance=1e-2,
        stability=method.coercive_stability(truth, box),
        outputs={"value": method.Output(at=[0.0, HESTON.v0], dual_tolerance=0.3)},
        finer=finer,
    )


def by_spectral(weights, mu):
    spots = np.geomspace(20, BARRIER, 400)
    table = hr.Leverage([MATURITY], spots, [leverage([np.log(spots / SPOT)], mu)])
    terms = {"spot": SPOT, "rate": RATE, "maturity": MATURITY, "upper": BARRIER, "tolerance": 1e-6}
    model = hr.HestonSLV(heston=HESTON, leverage=table)
    calls = hr.price(model, type="call", strike=STRIKES, engine="spectral", **terms)
    return np.dot(weights, calls.price)


payoffs = {"call at 100": [0, 1, 0], "call spread": [1, 0, -1], "butterfly": [1, -2, 1]}
mu = {"skew": 0.22, "width": 0.31}
solutions, growth = reduced.solve(mu, list(payoffs.values())), np.exp(SHIFT * MATURITY)
prices = growth * solutions.outputs["value"]
bounds = growth * solutions.output_bounds()["value"]
mesh_errors = growth * solutions.mesh_estimates()["value"]

if MPI.COMM_WORLD.rank == 0:
    reduced.save("barrier.hrp")
    for row, (name, weights) in enumerate(payoffs.items()):
        print(
            f"{name:11}  {prices[row]:.4f}  spectral {by_spectral(weights, mu):.4f}  "
            f"reduction <= {bounds[row]:.0e}  mesh about {mesh_errors[row]:.0e}"
        )
