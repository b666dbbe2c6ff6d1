"""Options on the mean of two assets under Black-Scholes.

The correlation and the first asset's vol are the parameters, and the payoff is the parameter
function. The reduced problem is saved as basket.hrp.
"""

from heston_rb import method  # First, because it loads MPI ahead of DOLFINx.

# isort: split
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

SPOTS, SECOND_VOL, RATE, MATURITY = (100.0, 100.0), 0.25, 0.03, 1.0
# Puts are worthless at this spot. The cells' diagonals follow the kinks of the STRIKES.
FAR, CELLS, STRIKES = 280.0, 14, (80, 90, 100, 110, 120)

corners = [[0, 0], [FAR, FAR]]
domain = mesh.create_rectangle(
    MPI.COMM_WORLD, corners, [CELLS, CELLS], diagonal=mesh.DiagonalType.left
)
space = fem.functionspace(domain, ("Lagrange", 3))
u, z, spot = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain)


def d(f, i):
    """S_i df/dS_i."""
    return spot[i] * f.dx(i)


def second_order(i, j):
    """-S_i S_j u_ij / 2, integrated by parts. No boundary term is left where a spot is 0."""
    return d(u, i) * (d(z, j) + (2 if i == j else 1) * z) / 2 * ufl.dx


# Time runs back from maturity, so the payoff is the initial value.
problem = method.ParabolicProblem(
    space=space,
    mass=u * z * ufl.dx,
    energy=(0.03 * (d(u, 0) * d(z, 0) + d(u, 1) * d(z, 1)) + u * z) * ufl.dx,
    terms=[
        method.Term(second_order(0, 0), lambda mu: mu["vol"] ** 2),
        method.Term(
            SECOND_VOL * (second_order(0, 1) + second_order(1, 0)),
            lambda mu: mu["correlation"] * mu["vol"],
        ),
        method.Term(SECOND_VOL**2 * second_order(1, 1)),
        method.Term(RATE * (u - d(u, 0) - d(u, 1)) * z * ufl.dx),
    ],
    boundary=lambda x: np.isclose(x[0], FAR) | np.isclose(x[1], FAR),
    time=method.TimeGrid.uniform(MATURITY, 16).damped(),
)
box = method.Box.of(vol=(0.2, 0.3), correlation=(-0.3, 0.6))


def put(strike):
    return lambda x: np.maximum(strike - (x[0] + x[1]) / 2, 0.0)


def butterfly(x):
    return put(90)(x) - 2 * put(100)(x) + put(110)(x)


with method.Truth(problem) as truth:
    reduced = method.reduce(
        truth,
        method.initial_pod(truth, [put(strike) for strike in STRIKES]),
        [box.point(point) for point in box.sample(40, seed=0, on_faces=0.3)],
        training_initials=np.eye(len(STRIKES)),  # The puts themselves, in their own size.
        tolerance=0.05,
        stability=method.rigorous_stability(truth, box),
        outputs={"price": method.Output(at=SPOTS, dual_tolerance=1e-4)},
    )


def by_quadrature(payoff, vol, correlation):
    """The discounted mean of the payoff, by the trapezoidal rule over two normal variables."""
    first, other = np.meshgrid(*[np.linspace(-7, 7, 701)] * 2)
    weights = np.exp(-(first**2 + other**2) / 2)
    second = correlation * first + np.sqrt(1 - correlation**2) * other
    at_maturity = [
        start * np.exp((RATE - sigma**2 / 2) * MATURITY + sigma * np.sqrt(MATURITY) * normal)
        for start, sigma, normal in zip(SPOTS, (vol, SECOND_VOL), (first, second), strict=True)
    ]
    return np.exp(-RATE * MATURITY) * np.average(payoff(at_maturity), weights=weights)


# The last payoff is no combination of the family: the dual solution prices what is left of it.
payoffs = {"put at 100": put(100), "butterfly": butterfly, "put at 95": put(95)}
mu = {"vol": 0.27, "correlation": 0.4}
solutions = reduced.solve(mu, initial=list(payoffs.values()))
prices, bounds = solutions.outputs["price"], solutions.output_bounds()["price"]

if MPI.COMM_WORLD.rank == 0:
    reduced.save("basket.hrp")
    for (name, payoff), price, bound in zip(payoffs.items(), prices, bounds, strict=True):
        exact = by_quadrature(payoff, **mu)
        print(f"{name:10}  {price:.4f}  by quadrature {exact:.4f}  reduction error <= {bound:.1e}")
